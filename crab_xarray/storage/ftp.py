"""FTP servers. fsspec's client lists a folder for each read, and takes a failed listing for an empty one."""

from __future__ import annotations

import ftplib
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from crab_xarray.storage.files import Buffer, File
from crab_xarray.storage.remote import Info, Store
from crab_xarray.storage.retries import Interrupted, public_url

T = TypeVar("T")
_DENIED = re.compile(r"(?i)^530|denied|privilege|permi")  # 550 stands for both absent and forbidden


class FtpStore(Store):
    """One control connection, which threads take turns on. After a failure it is made again."""

    _broken = False

    def label(self, path: str) -> str:
        port = "" if self._fs.port == 21 else f":{self._fs.port}"
        return public_url(f"ftp://{self._fs.host}{port}/{path.lstrip('/')}")

    def _attempt(self, work: Callable[[Any], T]) -> T:
        with self._turn():
            fs = self.fs
            try:
                if self._broken:
                    fs.ftp.close()
                    fs._connect()
                    if fs.tls is True:
                        fs.ftp.prot_p()
                    self._broken = False
                return work(fs)
            except FileNotFoundError:
                raise
            except ftplib.error_perm as error:
                if _DENIED.search(str(error)):
                    raise PermissionError(str(error)) from None
                raise
            except BaseException as error:
                self._broken = True  # a reply may still be on its way
                if isinstance(error, EOFError):
                    raise Interrupted("the server closed the connection") from None
                raise

    def _info(self, fs: Any, path: str) -> Info:
        try:
            fs.ftp.voidcmd("TYPE I")
            info = {"name": path, "type": "file", "size": fs.ftp.size(path)}
        except ftplib.error_perm as error:  # a folder, nothing, or a server without SIZE
            with suppress(ftplib.error_perm):
                fs.ftp.cwd(path)
                fs.ftp.cwd("/")
                return {"name": path, "type": "directory", "size": 0}
            if str(error).startswith("550") and _DENIED.search(str(error)):
                raise
            info = dict(super()._info(fs, path))
        with suppress(ftplib.error_perm):
            info["mtime"] = fs.ftp.sendcmd(f"MDTM {path}")[4:]
        return info

    def _list(self, fs: Any, path: str) -> list[Info]:
        if listing := super()._list(fs, path):
            return listing
        lines: list[str] = []
        fs.ftp.dir(path, lines.append)  # raises what fsspec has swallowed
        if any(not line.startswith("total") and line.split()[-1:] not in (["."], [".."]) for line in lines):
            raise Interrupted("the listing failed")
        return []

    def _file(self, path: str, info: Info | None) -> File:
        return super()._file(path, None)  # a listing spells times otherwise

    def read(self, fs: Any, path: str, start: int, stop: int) -> Buffer:
        fs.ftp.voidcmd("TYPE I")
        with fs.ftp.transfercmd(f"RETR {path}", start or None) as channel, channel.makefile("rb") as stream:
            data = stream.read(stop - start)
        try:
            fs.ftp.voidresp()
        except (ftplib.error_temp, ftplib.error_perm):
            if len(data) < stop - start:  # otherwise it complains that we hung up before the file's end
                raise
        return data
