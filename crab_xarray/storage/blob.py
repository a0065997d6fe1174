"""The bytes of one entry, read by range."""

from __future__ import annotations

import hashlib
import io
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, cast

from crab_xarray.storage.cache import SPOOLS
from crab_xarray.storage.files import Buffer, File, LocalFile, MemoryFile, Range, Spool

_PIECE = 8 * 2**20


class Blob:
    """The stored bytes of one entry, as a codec receives them. Only what is read is fetched.

    Attributes
    ----------
    size : int
        The length in bytes.
    """

    def __init__(self, source: File | Buffer, offset: int = 0, size: int | None = None) -> None:
        self._file = source if isinstance(source, File) else MemoryFile(source)
        self._offset = offset
        self.size = self._file.size - offset if size is None else size

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """Read a range of bytes.

        Parameters
        ----------
        start, stop : int, optional
            A half-open range, which is cut at the end of the blob. The default is all of it.

        Returns
        -------
        bytes
        """
        stop = self.size if stop is None else min(stop, self.size)
        return bytes(self._file.read(self._offset + max(start, 0), self._offset + stop))

    def open(self, block_size: int = 32 * 1024) -> BinaryIO:
        """Give a seekable file object over the blob.

        Parameters
        ----------
        block_size : int, optional
            The least that one request fetches. It grows while reads are sequential.

        Returns
        -------
        file object
        """
        return cast(BinaryIO, BlobReader(self, block_size))

    def _read_ranges(self, ranges: Sequence[Range]) -> list[memoryview]:
        shifted = [(self._offset + start, self._offset + stop) for start, stop in ranges]
        return self._file.read_ranges(shifted, gap=4096)

    def _buffer(self) -> Buffer:
        return self._file.read(self._offset, self._offset + self.size)

    def _pieces(self) -> Iterator[bytes]:
        return (self.read(start, start + _PIECE) for start in range(0, self.size, _PIECE))

    def _sha256(self) -> bytes:
        digest = hashlib.sha256()
        for piece in self._pieces():
            digest.update(piece)
        return digest.digest()

    def _on_disk(self) -> tuple[LocalFile | Spool, int]:
        """Give a local file that holds the blob, and the blob's offset in it."""
        if isinstance(self._file, LocalFile | Spool):
            return self._file, self._offset

        def copy() -> Spool:
            spool = Spool(self._file.label)
            for piece in self._pieces():
                spool.append(piece)
            return spool

        if not self._file.remote:
            return copy(), 0
        return SPOOLS.get((self._file.key, self._offset), copy, lambda spool: spool.size), 0


class BlobReader(io.RawIOBase):
    """A file object that keeps a few recent blocks, since decoders read in small steps."""

    def __init__(self, blob: Blob, block_size: int) -> None:
        self._blob, self._least, self._position = blob, block_size, 0
        self._blocks: OrderedDict[int, bytes] = OrderedDict()
        self._run = (-1, 0)  # where the last fetch ended, and the bytes fetched in sequence before it

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(0, offset + (0, self._position, self._blob.size)[whence])
        return self._position

    def _block(self, wanted: int) -> memoryview:
        at = self._position
        for start in reversed(self._blocks):
            if start <= at < start + len(self._blocks[start]):
                self._blocks.move_to_end(start)
                return memoryview(self._blocks[start])[at - start :]
        run = self._run[1] if self._run[0] == at else 0
        block = self._blob.read(at, at + max(wanted, self._least, min(run // 4, 2**21)))
        self._run = (at + len(block), run + len(block))
        if len(block) <= 2**21:
            self._blocks[at] = block
            while len(self._blocks) > 32 or sum(map(len, self._blocks.values())) > 2**22:
                self._blocks.popitem(last=False)
        return memoryview(block)

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        done = 0
        while done < len(out) and self._position < self._blob.size:
            piece = self._block(len(out) - done)[: len(out) - done]
            out[done : done + len(piece)] = piece
            done += len(piece)
            self._position += len(piece)
        return done

    def read(self, size: int | None = -1) -> bytes:
        left = max(self._blob.size - self._position, 0)
        out = bytearray(left if size is None or size < 0 else min(size, left))
        self.readinto(out)
        return bytes(out)


class GuardedReader(BlobReader):
    """For C libraries, whose callbacks cannot raise: a failed read looks like the end, and is kept."""

    failure: Exception | None = None

    def readinto(self, buffer: Any) -> int:
        try:
            return super().readinto(buffer)
        except Exception as error:
            self.failure = error
            return 0

    def raise_failure(self) -> None:
        failure, self.failure = self.failure, None
        if failure is not None:
            raise failure
