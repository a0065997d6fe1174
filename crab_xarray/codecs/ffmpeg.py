"""Running imageio-ffmpeg's ``ffmpeg`` on one blob: no shell, one demuxer, no network, no endless wait."""

from __future__ import annotations

import os
import queue
import re
import subprocess
import threading
import time
import weakref
from collections import deque
from contextlib import suppress
from functools import cache
from typing import IO, Any, cast

from crab_xarray.codecs.base import Declared
from crab_xarray.errors import InvalidError, StorageError
from crab_xarray.model.limits import option
from crab_xarray.storage.blob import Blob

DEMUXERS = {
    "video/mp4": "mov",
    "video/matroska": "matroska",
    "video/avi": "avi",
    "video/mp2t": "mpegts",
    "audio/matroska": "matroska",
    "audio/mpeg": "mp3",
    "audio/ogg": "ogg",
    "audio/flac": "flac",
}
_FRAME = re.compile(
    rb"\[Parsed_showinfo_\d+ @ \w+\] (?:\[info\] )?n: *\d+ pts: *(\S+) .*? s:(\d+)x(\d+) .*?type:(.)"
)
_DAMAGE = re.compile(rb"\] (corrupt decoded frame|Error submitting packet to decoder|Decoding error)")
_RUNNING: weakref.WeakSet[Process] = weakref.WeakSet()


def executable() -> str:
    import imageio_ffmpeg

    return imageio_ffmpeg.get_ffmpeg_exe()


@cache
def sample_depths() -> dict[str, int]:
    """Give the bits of each pixel format's widest component. A name such as rgb48 may count them all."""
    with Process(["-pix_fmts"]) as run:
        rows = re.findall(r"^\S{5} (\w+) +\d+ +\d+ +([\d-]+)", run.output().decode(), re.M)
    return {name: max(map(int, depths.split("-"))) for name, depths in rows}


def demuxer_for(blob: Blob, declared: Declared | None) -> str:
    """Give the demuxer for a MIME type, or for a user's own file by its first bytes."""
    if declared is not None:
        return DEMUXERS[declared.mime_type]
    head = blob.read(0, 8)
    known = {b"\x1aE\xdf\xa3": "matroska", b"OggS": "ogg", b"fLaC": "flac"}
    return known.get(head[:4], "mov" if head[4:] in (b"ftyp", b"moov", b"mdat", b"wide", b"free") else "mp3")


class Input:
    """A blob as ffmpeg's only input."""

    def __init__(self, blob: Blob, demuxer: str) -> None:
        if not blob.size:
            raise InvalidError("the blob is empty")
        self._file, start = blob._on_disk()
        url = f"subfile,,start,{start},end,{start + blob.size},,:file:{self._file.path}"
        self._arguments = ["-protocol_whitelist", "subfile,file", "-f", demuxer, "-i", url]

    def run(self, before: list[str], after: list[str]) -> Process:
        self._file.check()
        return Process(["-copyts", *before, *self._arguments, *after, "pipe:1"])


class _Watch:
    """What the helper threads share with a `Process`, which they must not keep alive."""

    def __init__(self, child: subprocess.Popen[bytes]) -> None:
        self.child, self.owner = child, os.getpid()
        self.log: list[bytes] = []
        self.errors: deque[bytes] = deque(maxlen=3)
        self.frames: queue.SimpleQueue[tuple[bytes, ...] | None] = queue.SimpleQueue()
        self.deadline: float | None = None
        self.expired = False
        self.done = threading.Event()
        self.threads = [threading.Thread(target=job, daemon=True) for job in (self._listen, self._guard)]
        for thread in self.threads:
            thread.start()

    def _listen(self) -> None:
        pending = b""
        while piece := cast(IO[bytes], self.child.stderr).read(65536):
            *lines, pending = (pending[-4096:] + piece).split(b"\n")
            for line in lines:
                if _DAMAGE.search(line):
                    self.frames.put(())
                if frame := _FRAME.match(line):
                    self.frames.put(frame.groups())
                elif error := re.search(rb"^(?:\[[^\]]*\] )*\[(?:error|fatal)\] (.*)", line):
                    self.errors.append(error[1].strip())
                elif len(self.log) < 2000:
                    self.log.append(line.removeprefix(b"[info] "))
        self.frames.put(None)

    def _guard(self) -> None:
        while not self.done.wait(0.2):
            if (deadline := self.deadline) is not None and time.monotonic() > deadline:
                self.expired = True
                self.child.kill()

    def stop(self) -> None:
        if os.getpid() == self.owner:
            self.child.kill()
            self.child.wait()
            self.done.set()
            for thread in self.threads:
                if thread is not threading.current_thread():
                    thread.join(5)
        for pipe in (self.child.stdout, self.child.stderr):
            cast(IO[bytes], pipe).close()


class Process:
    """One run of ffmpeg. It ends with `close`, with its last reference, or with the interpreter."""

    def __init__(self, arguments: list[str]) -> None:
        command = [executable(), "-hide_banner", "-nostdin", "-nostats", "-loglevel", "repeat+level+info"]
        pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
        environment = {**os.environ, "AV_LOG_FORCE_NOCOLOR": "1"}
        environment.pop("FFREPORT", None)
        child = subprocess.Popen([*command, *arguments], stdin=subprocess.DEVNULL, env=environment, **pipes)
        self._out: Any = child.stdout
        with suppress(ImportError, AttributeError, OSError):
            import fcntl

            fcntl.fcntl(cast(IO[bytes], child.stdout), fcntl.F_SETPIPE_SZ, 2**20)
        self._watch = _Watch(child)
        self.close = weakref.finalize(self, self._watch.stop)
        _RUNNING.add(self)

    def __enter__(self) -> Process:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _wait(self, call: Any, *arguments: Any) -> Any:
        self._watch.deadline = time.monotonic() + (timeout := option("ffmpeg_timeout"))
        try:
            result = call(*arguments)
        finally:
            self._watch.deadline = None
        if self._watch.expired:
            self.close()
            raise StorageError(f"ffmpeg gave nothing for {timeout:g} s and was stopped (see ffmpeg_timeout)")
        return result

    def fill(self, buffer: Any) -> None:
        """Read output until the buffer is full."""
        view = memoryview(buffer).cast("B")
        while len(view):
            if not (count := self._wait(self._out.readinto, view)):
                self.finish()
                raise InvalidError("the stream ends early")
            view = view[count:]

    def frame_info(self) -> tuple[bytes, ...] | None:
        """Give the timestamp, width, height and picture type of the next frame to pass a showinfo filter.

        It is empty where the decoder found damage, and None at the end.
        """
        return self._wait(self._watch.frames.get)

    def output(self) -> bytes:
        """Read all the output."""
        pieces = list(iter(lambda: self._wait(self._out.read, 2**20), b""))
        self.finish()
        return b"".join(pieces)

    def finish(self) -> None:
        status = self._wait(self._watch.child.wait)
        self.close()
        if status:
            said = re.sub(rb"subfile,,\S+", b"blob", b"; ".join(self._watch.errors)).decode(errors="replace")
            raise InvalidError(f"ffmpeg cannot decode the blob as its MIME type: {said or status}")

    @property
    def log(self) -> str:
        return b"\n".join(self._watch.log).decode(errors="replace")


def parse_framecrc(output: bytes) -> tuple[dict[str, str], list[list[bytes]]]:
    """Split the framecrc muxer's output into its header and the fields of each packet."""
    lines = output.splitlines()
    header = dict(re.findall(r"^#(\w+)(?: 0)?: *(.*)", b"\n".join(lines[:20]).decode(errors="replace"), re.M))
    return header, [line.split(b",")[1:] for line in lines if line.startswith(b"0,")]


def _after_fork() -> None:
    # Pipes held open by a child would keep ffmpeg alive after the parent has gone.
    for process in list(_RUNNING):
        process.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
