"""How many samples a FLAC stream really holds, from the header of its last whole frame."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache

from crab_xarray.errors import InvalidError
from crab_xarray.storage.blob import Blob

_SYNC = re.compile(rb"\xff[\xf8\xf9]")
_TRAILERS = (b"TAG", b"APETAGEX", b"ID3")
_LONGEST_HEADER = 16
_LONGEST_FRAME = 2**22


@dataclass(frozen=True)
class StreamInfo:
    """A stream's header. ``facts`` are the 8 bytes at ``at``, which end in the stated length, or 0."""

    at: int
    facts: int
    block: int

    @property
    def length(self) -> int:
        return self.facts & (2**36 - 1)

    @property
    def bits(self) -> int:
        return (self.facts >> 36 & 31) + 1

    @property
    def channels(self) -> int:
        return (self.facts >> 41 & 7) + 1

    def stating(self, length: int) -> bytes:
        return (self.facts - self.length + length).to_bytes(8, "big")


def stream_info(blob: Blob) -> StreamInfo:
    start, head = 0, blob.read(0, 26)
    if head[:3] == b"ID3" and len(head) >= 10:
        start = 10 + sum(
            (byte & 127) << shift for byte, shift in zip(head[6:10], (21, 14, 7, 0), strict=True)
        )
        head = blob.read(start, start + 26)
    if head[:4] != b"fLaC" or len(head) < 26:
        raise InvalidError("the blob is not FLAC")
    return StreamInfo(start + 18, int.from_bytes(head[18:26], "big"), int.from_bytes(head[10:12], "big"))


@cache
def _crc_table(bits: int, polynomial: int) -> list[int]:
    table = [byte << bits - 8 for byte in range(256)]
    for _ in range(8):
        table = [(crc << 1 ^ (polynomial if crc >> bits - 1 else 0)) % 2**bits for crc in table]
    return table


def _frame(head: bytes, info: StreamInfo, block: int) -> tuple[int, int] | None:
    """Give the first sample and the length of the frame that starts so, if its header is sound."""
    if len(head) < 6 or not _SYNC.match(head):
        return None
    size_code, rate_code, layout = head[2] >> 4, head[2] & 15, head[3] >> 4
    bits = (info.bits, 8, 12, 0, 16, 20, 24, 32)[head[3] >> 1 & 7]
    if not size_code or head[3] & 1 or (bits, layout + 1 if layout < 8 else 2) != (info.bits, info.channels):
        return None
    ones = 8 - (head[4] ^ 255).bit_length()  # the number is coded as in UTF-8
    number, at = head[4] & 127 >> ones, 4 + max(ones, 1)
    for byte in head[5:at]:
        number = number << 6 | byte & 63
    if size_code in (6, 7):
        size, at = int.from_bytes(head[at : at + size_code - 5], "big") + 1, at + size_code - 5
    else:
        size = 192 if size_code == 1 else 144 << size_code if size_code < 6 else 1 << size_code
    at += {12: 1, 13: 2, 14: 2}.get(rate_code, 0)
    crc, table = 0, _crc_table(8, 0x07)
    for byte in head[: at + 1]:
        crc = table[crc ^ byte]
    return None if crc or at >= len(head) else (number if head[1] & 1 else number * block, size)


def _frame_end(data: bytes, any_trailer: bool) -> int | None:
    """Give where the frame at the start of ``data`` ends, if its checksum holds and no other frame is whole."""
    crc, table = 0, _crc_table(16, 0x8005)
    for at, byte in enumerate(data, 1):
        crc = (crc << 8 & 0xFFFF) ^ table[crc >> 8 ^ byte]
        if not crc and (
            len(data) - at < _LONGEST_HEADER * (data[at : at + 1] in (b"", b"\xff"))
            or data.startswith(_TRAILERS, at)
            or not data[at:].strip(b"\0")
        ):
            return at
        if not crc and any_trailer:
            return len(data)
    return None


def _first_frame(blob: Blob, info: StreamInfo) -> int:
    reader, at = blob.open(4096), info.at - 14
    while True:
        reader.seek(at)
        head = reader.read(4)
        at += 4 + int.from_bytes(head[1:], "big")
        if len(head) < 4 or head[0] & 128 or not any(head):
            return at


def held_samples(blob: Blob, info: StreamInfo) -> tuple[int, int, int] | None:
    """Give the first sample's number, the count, and the byte where whole frames end; None if unclear."""
    start = _first_frame(blob, info)
    head = blob.read(start, start + _LONGEST_HEADER)
    if (first := _frame(head, info, info.block)) is None:
        return None
    stop = blob.size
    while stop - start > 2**16 and not blob.read(stop - 2**16, stop).strip(b"\0"):  # space set aside
        stop -= 2**16
    stop = min(stop + 2, blob.size)  # a checksum may be zero
    for reach in (2**16, _LONGEST_FRAME):
        tail = blob.read(base := max(start, stop - reach), stop)
        for at in reversed([match.start() for match in _SYNC.finditer(tail)]):
            last = _frame(tail[at : at + _LONGEST_HEADER], info, info.block)
            if last is None or not first[0] <= last[0] < 2**36 - 2**16:
                continue
            count = last[0] - first[0]
            end = _frame_end(tail[at:], count + last[1] == info.length)
            return (
                (first[0], count, base + at) if end is None else (first[0], count + last[1], base + at + end)
            )
    return None
