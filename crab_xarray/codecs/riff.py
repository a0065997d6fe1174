"""The chunks of WAV and AIFF files, and where their samples really end."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from crab_xarray.storage.blob import Blob

_ORDERS: dict[bytes, Literal["little", "big"]] = {
    b"RIFF": "little", b"RF64": "little", b"BW64": "little", b"RIFX": "big", b"FORM": "big",
}  # fmt: skip
_MOST_CHUNKS = 1000
_TAIL = 2**16
_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
_METADATA = re.compile(rb"LIST|guan|bext|iXML|axml|cue |smpl|id3 |ID3 |wamd|JUNK|ANNO|MARK|COMM")
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
_WAV_SUBTYPES = {
    (1, 1): "PCM_U8", (1, 2): "PCM_16", (1, 3): "PCM_24", (1, 4): "PCM_32",
    (3, 4): "FLOAT", (3, 8): "DOUBLE", (6, 1): "ALAW", (7, 1): "ULAW",
}  # fmt: skip
_AIFF_SUBTYPES = {b"fl32": ("FLOAT", 4), b"fl64": ("DOUBLE", 8), b"alaw": ("ALAW", 1), b"ulaw": ("ULAW", 1)}
_AIFF_INTEGERS = (b"", b"none", b"twos", b"sowt", b"in24", b"in32")
_EXTENSIBLE = 0xFFFE


@dataclass(frozen=True)
class Samples:
    """Uncompressed frames of ``width`` bytes a channel, of which the header states ``stated`` bytes."""

    start: int
    stated: int
    subtype: str
    order: Literal["little", "big"]
    channels: int
    rate: float
    width: int
    valid_bits: int


def chunks(blob: Blob) -> Iterator[tuple[bytes, int, int]]:
    """Give the name, start and stated size of each chunk; nothing for another kind of file."""
    reader = blob.open(4096)
    order, at, long_size = _ORDERS.get(reader.read(4)), 12, None
    for _ in range(_MOST_CHUNKS):
        reader.seek(at)
        if order is None or len(head := reader.read(8)) < 8:
            return
        name, size = head[:4], int.from_bytes(head[4:], order)
        if name == b"ds64":
            long_size = int.from_bytes(reader.read(16)[8:], "little")
        elif name == b"data" and long_size is not None and (long_size or size == 2**32 - 1):
            size = long_size
        yield name, at + 8, size
        at += 8 + size + size % 2


def wav_samples(blob: Blob) -> Samples | None:
    """Find the samples of a WAV; None if they are compressed or the header is unusual."""
    head, form = blob.read(0, 12), b""
    for name, start, size in chunks(blob) if head[8:] == b"WAVE" else ():
        if name == b"fmt ":
            form = blob.read(start, start + min(size, 40))
        elif name == b"data" and len(form) >= 16:
            order = _ORDERS[head[:4]]
            sign = "<" if order == "little" else ">"
            tag, channels, rate, _, frame, bits = struct.unpack_from(f"{sign}HHIIHH", form)
            width = -(-bits // 8)
            if tag == _EXTENSIBLE and len(form) == 40:
                bits, _, tag = struct.unpack_from(f"{sign}HII", form, 18)
            elif channels and frame == 4 * channels and bits == 24:
                return None  # writers disagree on which three bytes count, and libsndfile looks
            subtype = _WAV_SUBTYPES.get((tag, width))
            if subtype and rate and channels and frame == width * channels:
                return Samples(start, size, subtype, order, channels, rate, width, bits or 8 * width)
            return None
    return None


def wave64_is_unfinished(blob: Blob) -> bool:
    """Tell whether the samples of a Wave64 file state no length, or more than there is."""
    at = 40
    for _ in range(_MOST_CHUNKS):
        head = blob.read(at, at + 24)
        size = int.from_bytes(head[16:], "little")  # which counts these 24 bytes, and may count padding
        if head[:4] == b"data":
            return at + size >= blob.size + 8 or size <= 24 < blob.size - at
        if size < 24 or (at := at + size + -size % 8) >= blob.size:
            break
    return False


def aiff_samples(blob: Blob) -> Samples | None:
    """Find the samples of an AIFF; None if they are compressed or the header is unusual."""
    found: dict[bytes, tuple[int, int]] = {}
    for name, start, size in chunks(blob) if blob.read(8, 12) in (b"AIFF", b"AIFC") else ():
        found.setdefault(name, (start, size))
        if b"COMM" in found and b"SSND" in found:
            (at, length), (start, size) = found[b"COMM"], found[b"SSND"]
            if len(form := blob.read(at, at + min(length, 22))) < 18:
                return None
            channels, frames, bits, exponent, mantissa = struct.unpack_from(">HIHHQ", form)
            coding, width = form[18:].lower(), -(-bits // 8)
            subtype = "PCM_S8" if width == 1 else f"PCM_{8 * width}"
            if coding in _AIFF_SUBTYPES:
                subtype, width = _AIFF_SUBTYPES[coding]
            elif coding not in _AIFF_INTEGERS or not 0 < bits <= 32:
                return None
            if not (channels and 16383 <= exponent < 16414 and mantissa >> 63):
                return None
            skip = 8 + int.from_bytes(blob.read(start, start + 4), "big")
            return Samples(
                start + skip,
                max(size - skip, 0) or frames * channels * width,
                subtype,
                "little" if coding == b"sowt" else "big",
                channels,
                mantissa * 2.0 ** (exponent - 16383 - 63),
                width,
                bits,
            )
    return None


def _starts_metadata(blob: Blob, at: int) -> bool:
    head = blob.read(at, at + 8)
    if _METADATA.match(head) or head.startswith(_TAGS):
        return True
    size = min(int.from_bytes(head[4:], "little"), int.from_bytes(head[4:], "big"))
    return bool(_NAME.match(head)) and len(head) == 8 and at + 8 + size <= blob.size


def held_bytes(blob: Blob, start: int, stated: int, order: Literal["little", "big"]) -> int:
    """Count the bytes of sound in a file, whatever its header states."""
    end, pad = start + stated, stated % 2
    if end <= blob.size:
        if blob.size - end <= pad or any(_starts_metadata(blob, at) for at in {end, end + pad}):
            return stated
        # Some recorders fill the card's last block with zeros.
        if stated and blob.size - end <= _TAIL and not blob.read(end).strip(b"\0"):
            return stated
    first = max(start, blob.size - _TAIL)
    tail = blob.read(first)
    stop = len(tail)
    for match in reversed(list(_METADATA.finditer(tail))):
        size = int.from_bytes(tail[match.end() : match.end() + 4], order)
        if stop - (match.end() + 4 + size) in (0, size % 2):
            stop = match.start()
    return first + stop - start
