"""The CRC-32 that some writers, such as parquet-java, put in the header of each page."""

from __future__ import annotations

import zlib
from collections.abc import Iterator

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.files import File
from crab_xarray.storage.pages import DATA_V1, DATA_V2
from crab_xarray.storage.parquet import Footer
from crab_xarray.storage.thrift import Truncated, read_struct

_PIECE = 2**22
_LONGEST_HEADER = 2**24  # statistics in a header may hold whole cells


def damaged_values(file: File, start: int, stop: int) -> Iterator[range | None]:
    """Give the values on each page of a column chunk that fails its checksum; None stands for all.

    A chunk without checksums is not read beyond its first data page's header.
    """
    reader, at, first, summed = Blob(file).open(4096), start, 0, False
    while at < stop:
        window = 256
        try:
            while True:
                reader.seek(at)
                try:
                    fields, length = read_struct(reader.read(min(window, stop - at)))
                    break
                except Truncated:
                    if window >= min(stop - at, _LONGEST_HEADER):
                        raise
                    window *= 16
            inner = {DATA_V1: 5, DATA_V2: 8}.get(fields[1])
            count, end = int(fields[inner][1]) if inner else 0, at + length + fields[3]
            stated = fields[4] & 0xFFFFFFFF if 4 in fields else None
            if not at + length <= end <= stop:
                raise InvalidError("a page overruns its column")
        except (InvalidError, LookupError, TypeError):
            if summed:  # otherwise it is for whoever reads the column to say
                yield None
            return
        if stated is not None:
            summed, found = True, 0
            reader.seek(at + length)
            for piece in range(at + length, end, _PIECE):
                found = zlib.crc32(reader.read(min(_PIECE, end - piece)), found)
            if found != stated:
                yield range(first, first + count) if inner else None
        elif inner and not summed:
            return
        at, first = end, first + count


def check_pages(footer: Footer) -> Iterator[str]:
    """Describe each page of a file that fails its checksum, in a few megabytes of memory."""
    for group in range(footer.metadata.num_row_groups):
        for name, leaves in footer.leaves.items():
            for leaf in leaves:
                for values in damaged_values(footer.file, *footer.span(group, leaf)):
                    part = "" if values is None else f" (values {values.start} to {values.stop - 1})"
                    yield f"a page of column {quoted(name)} in row group {group}{part} fails its checksum"
