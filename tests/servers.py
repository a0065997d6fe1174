"""Stores on loopback that record what is asked of them."""

import base64
import json
import logging
import os
import re
import subprocess
import tempfile
import threading
import uuid
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import ClassVar
from urllib.parse import parse_qsl, quote, unquote, urlsplit

import fsspec
from fsspec.implementations.local import LocalFileSystem


class Counted(fsspec.AbstractFileSystem):
    """The local disk as a remote store."""

    protocol = "counted"
    root_marker = "/"
    log: ClassVar[list] = []

    def ls(self, path, detail=True, **options):
        return LocalFileSystem().ls(self._strip_protocol(path), detail)

    def info(self, path, **options):
        return LocalFileSystem().info(self._strip_protocol(path))

    def cat_file(self, path, start=None, end=None, **options):
        self.log.append((os.path.basename(path), start, end))
        return LocalFileSystem().cat_file(self._strip_protocol(path), start, end)


fsspec.register_implementation("counted", Counted, clobber=True)


def total(log):
    return sum(stop - start for _, start, stop in log)


def is_unlisted(server, prefix):
    """A server refuses to list the prefixes that hold the text ``unlisted``."""
    return server.unlisted is not None and server.unlisted in prefix


class Serving:
    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        return self

    def __exit__(self, *exception):
        self.server.shutdown()
        self.server.server_close()


class Web(Serving):
    def __init__(self, folder):
        self.ranges, self.failures, self.redirect, self.log = True, 0, None, []
        self.listings = False
        web = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                web.log.append(dict(self.headers))
                path = folder / unquote(self.path.split("?")[0].lstrip("/"))
                if web.failures:
                    web.failures -= 1
                    return self.reply(503)
                if web.redirect:
                    return self.reply(302, Location=web.redirect + self.path)
                if web.listings and path.is_dir():  # with the extra links that Apache and nginx add
                    if not self.path.split("?")[0].endswith("/"):
                        return self.reply(301, Location=self.path + "/")
                    names = [quote(item.name) + "/" * item.is_dir() for item in sorted(path.iterdir())]
                    page = "".join(f'<a href="{link}">x</a>' for link in ["?C=N;O=D", "../", "/", *names])
                    return self.reply(200, page.encode(), **{"Content-Type": "text/html"})
                if not path.is_file():
                    return self.reply(404)
                content, headers = path.read_bytes(), {"ETag": f'"{path.stat().st_mtime_ns}"'}
                if web.ranges and (span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
                    headers["Content-Range"] = f"bytes {span[1]}-{span[2]}/{len(content)}"
                    return self.reply(206, content[int(span[1]) : int(span[2]) + 1], **headers)
                return self.reply(200, content, **headers)

            def reply(self, status, content=b"", **headers):
                self.send_response(status)
                for header in {
                    "Content-Length": len(content),
                    "Access-Control-Allow-Origin": "*",
                    **headers,
                }.items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(content)

            def log_message(self, *arguments):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)


class S3(Serving):
    """moto, behind a front that counts requests and admits only our key."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        moto = DomainDispatcherApplication(create_backend_app)
        self.log, self.failures, self.unlisted = [], 0, None

        def front(environ, start_response):
            query = dict(parse_qsl(environ["QUERY_STRING"]))
            unlisted = "list-type" in query and is_unlisted(self, query.get("prefix", ""))
            if unlisted or "Credential=crab-test-key/" not in environ.get("HTTP_AUTHORIZATION", ""):
                start_response("403 Forbidden", [("Content-Length", "0")])
                return []
            if self.failures:
                self.failures -= 1
                start_response("503 Service Unavailable", [("Content-Length", "0")])
                return []
            body = b"".join(moto(environ, start_response))
            self.log.append((environ["PATH_INFO"], 0, len(body)))
            return [body]

        self.server = make_server("127.0.0.1", 0, front, threaded=True)

    def new_bucket(self):
        self.options = {"key": "crab-test-key", "secret": "crab-test-secret", "endpoint_url": self.url}
        self.fs, self.bucket = fsspec.filesystem("s3", **self.options), f"s3://{uuid.uuid4().hex}"
        self.fs.mkdir(self.bucket)
        return self


class Scripted(Serving):
    """A web server that gives what ``answer(request)`` does: a status, a body and headers."""

    def __init__(self, answer):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                status, body, headers = answer(self)
                self.send_response_only(status)
                for header in {"Content-Length": len(body), **headers}.items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(b"" if self.command == "HEAD" else body)

            do_HEAD = do_POST = do_DELETE = do_GET

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)


class Google(Scripted):
    """As much of Google's JSON API as gcsfs needs for one bucket of small objects."""

    def __init__(self):
        os.environ["GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT"] = "false"  # that client would call Google itself
        from gcsfs.core import GCSFileSystem

        fsspec.register_implementation("gs", GCSFileSystem, clobber=True)
        super().__init__(self.answer)
        self.objects, self.unlisted, self.closed, self.top = {}, None, False, "gs://bucket"

    @property
    def options(self):
        return {"token": "anon", "project": "test", "endpoint_url": self.url, "skip_instance_cache": True}

    def refused(self):
        self.closed = True
        return self.options

    def described(self, name):
        return {
            "name": name,
            "size": len(self.objects[name]),
            "generation": str(zlib.crc32(self.objects[name])),
        }

    def listing(self, prefix, delimiter):
        names = sorted(name for name in self.objects if name.startswith(prefix))
        deep = [name for name in names if delimiter and "/" in name[len(prefix) :]]
        folders = {name[: name.index("/", len(prefix)) + 1] for name in deep}
        return {"items": [self.described(n) for n in names if n not in deep], "prefixes": sorted(folders)}

    def answer(self, request):
        def found(value):
            return 200, json.dumps(value).encode(), {"Content-Type": "application/json"}

        url = urlsplit(request.path)
        query, body = (
            dict(parse_qsl(url.query)),
            request.rfile.read(int(request.headers["Content-Length"] or 0)),
        )
        names = [unquote(name) for name in re.findall(r"/b/bucket/o/([^/]+)", url.path)]
        if self.closed:
            return 403, b"", {}
        if query.get("uploadType") == "resumable":
            return 200, b"", {"Location": f"{self.url}/session?name={quote(json.loads(body)['name'])}"}
        if url.path == "/session":
            self.objects[query["name"]] = body
            return found(self.described(query["name"]))
        if query.get("uploadType") == "multipart":
            _, about, content = body.removesuffix(b"\n--==0==--").split(b"\n\n", 2)
            self.objects[name := json.loads(about.splitlines()[0])["name"]] = content
            return found(self.described(name))
        if url.path.endswith("/b/bucket"):
            return found({"name": "bucket"})
        if not names:
            prefix = query.get("prefix", "")
            return (
                (403, b"", {})
                if is_unlisted(self, prefix)
                else found(self.listing(prefix, query.get("delimiter")))
            )
        if names[0] not in self.objects:
            return 404, b"", {}
        if len(names) == 2:
            self.objects[names[1]] = self.objects[names[0]]
            return found({"done": True})
        if request.command == "DELETE":
            del self.objects[names[0]]
            return 204, b"", {}
        if query.get("alt") == "media":
            start, last = map(int, re.findall(r"\d+", request.headers["Range"]))
            return 206, self.objects[names[0]][start : last + 1], {}
        return found(self.described(names[0]))


class Azurite:
    """Microsoft's emulator of Azure Blob Storage, with an account of our own."""

    def __init__(self, program):
        self.program, self.top = program, "az://container"

    def signed(self, key):
        account = f"AccountName=crab;AccountKey={base64.b64encode(key).decode()}"
        return {"connection_string": f"DefaultEndpointsProtocol=http;{account};BlobEndpoint={self.url}/crab;"}

    def refused(self):
        return self.signed(b"wrong")

    def __enter__(self):
        flags = (
            "--blobHost 127.0.0.1 --blobPort 0 --disableTelemetry --inMemoryPersistence --skipApiVersionCheck"
        )
        self.process = subprocess.Popen(
            [self.program, *flags.split(), "--silent"],
            cwd=tempfile.gettempdir(),
            env=os.environ | {"AZURITE_ACCOUNTS": f"crab:{base64.b64encode(b'right').decode()}"},
            stdout=subprocess.PIPE,
            text=True,
        )
        try:
            ready = (re.search(r"listens on (http://127\.0\.0\.1:\d+)", line) for line in self.process.stdout)
            self.url = next(filter(None, ready))[1]
            self.options = self.signed(b"right")
            fsspec.filesystem("az", **self.options).mkdir("container")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.communicate()


class Ftp:
    """A folder on an FTP server."""

    def __init__(self, folder):
        from pyftpdlib.authorizers import DummyAuthorizer
        from pyftpdlib.handlers import FTPHandler
        from pyftpdlib.ioloop import IOLoop
        from pyftpdlib.servers import FTPServer

        ftp, self.unlisted, self.closed, self.options = self, None, False, {}

        class Rights(DummyAuthorizer):
            def has_perm(self, user, right, path=None):
                unlisted = right == "l" and is_unlisted(ftp, os.path.relpath(path, folder))
                return not (ftp.closed or (unlisted and os.path.isdir(path)))

        class Handler(FTPHandler):
            authorizer = Rights()

        Handler.authorizer.add_user("me", "hush", str(folder), "elradfmw")
        logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())
        self.server = FTPServer(("127.0.0.1", 0), Handler, IOLoop())
        self.url = self.top = f"ftp://me:hush@127.0.0.1:{self.server.address[1]}"
        self.stop, self.thread = threading.Event(), threading.Thread(target=self.serve, daemon=True)

    def refused(self):
        self.closed = True
        return {}

    def serve(self):
        while not self.stop.is_set():
            self.server.ioloop.loop(0.02, blocking=False)
        self.server.close_all()

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *exception):
        self.stop.set()
        self.thread.join()
