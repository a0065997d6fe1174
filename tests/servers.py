"""Stores on loopback that record what is asked of them."""

import logging
import os
import re
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import ClassVar
from urllib.parse import quote, unquote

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
        self.log, self.failures = [], 0

        def front(environ, start_response):
            if "Credential=crab-test-key/" not in environ.get("HTTP_AUTHORIZATION", ""):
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
