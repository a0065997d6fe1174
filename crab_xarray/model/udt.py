"""Universal Data Trackers in their full, short and binary forms."""

from __future__ import annotations

import hashlib
import re
from functools import lru_cache

from crab_xarray.errors import InvalidError, quoted

COMPACT_BYTES = 21
_LENGTHS = {2: COMPACT_BYTES, 3: 29}
_SHORT = re.compile(r"udt1_([0-9a-f]{12})_([0-9a-f]{16})_([0-9a-f]{12})(?:_([0-9a-f]{16}))?", re.I)
# The older ifcbproc program wrote "udt__", without the 1.
_FULL = re.compile(r"udt1?__(.+?)__(.+?)__(.+?)__([0-9]{1,15})(?:__(.+))?", re.DOTALL)
_MAX_TEXT = 1024

# The part of a full UDT that names the sample, and within it the instrument, for Arrow's regex engine.
SAMPLE_PATTERN = r"(?s)^(?P<sample>udt1?__.+?__.+?__.+?__[0-9]{1,15})(?:__.+)?$"


def _digest(text: str, length: int) -> bytes:
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).digest()[:length]


def _full_parts(text: str) -> tuple[str, ...] | None:
    # The count keeps the lazy groups from backtracking for long on hostile text.
    match = _FULL.fullmatch(text) if len(text) <= _MAX_TEXT and text.count("__") <= 32 else None
    return match.groups() if match and int(match[4]) < 2**48 else None


@lru_cache(maxsize=1024)
def _sample_bytes(vendor: str, device: str, serial: str, seconds: str) -> bytes:
    return _digest(f"{vendor}__{device}", 6) + _digest(serial.lower(), 8) + int(seconds).to_bytes(6, "big")


def binary_udt(udt: str | bytes) -> bytes:
    """Convert a UDT to its binary form.

    Parameters
    ----------
    udt : str or bytes
        A full, short or binary UDT.

    Returns
    -------
    bytes
        21 bytes, or 29 when the UDT names an element.
    """
    if isinstance(udt, bytes | bytearray | memoryview):
        if len(udt) and _LENGTHS.get(udt[0]) == len(udt):
            return bytes(udt)
    elif isinstance(udt, str):
        if parts := _full_parts(udt):
            sample = _sample_bytes(*parts[:4])
            return b"\x02" + sample if parts[4] is None else b"\x03" + sample + _digest(parts[4], 8)
        if short := _SHORT.fullmatch(udt):
            return bytes([3 if short[4] else 2]) + bytes.fromhex("".join(short.groups("")))
    raise InvalidError(
        f"{quoted(udt)} is not a UDT; expected udt1__<vendor>__<device>__<serial>__<seconds>[__<element>], "
        "or its short or binary form"
    )


def short_udt(udt: str | bytes) -> str:
    """Convert a UDT to its short form.

    Parameters
    ----------
    udt : str or bytes
        A full, short or binary UDT.

    Returns
    -------
    str
        ``udt1_`` and the parts of the binary form in hex.
    """
    raw = binary_udt(udt)
    return "_".join(["udt1", *(part.hex() for part in (raw[1:7], raw[7:15], raw[15:21], raw[21:]) if part)])


def compact_udt(udt: str | bytes) -> bytes:
    """Give the binary UDT of the sample that an entry belongs to.

    Parameters
    ----------
    udt : str or bytes
        A full, short or binary UDT.

    Returns
    -------
    bytes
        The 21-byte form that file footers list.
    """
    return b"\x02" + binary_udt(udt)[1:COMPACT_BYTES]


def try_binary(udt: str | bytes | None) -> bytes | None:
    """Give the binary form, or None for anything that is no UDT."""
    try:
        return None if udt is None else binary_udt(udt)
    except InvalidError:
        return None


def try_compact(udt: str | bytes | None) -> bytes | None:
    """Give the compact form, or None for anything that is no UDT."""
    return compact_udt(binary) if (binary := try_binary(udt)) else None


def sample_text(udt: str) -> str | None:
    """Cut the element from a full UDT."""
    parts = _full_parts(udt)
    return "__".join([udt.partition("__")[0], *parts[:4]]) if parts else None


def instrument(udt: str) -> str:
    """Give ``vendor/device/serial``, which only the full form holds."""
    parts = _full_parts(udt)
    return "/".join(parts[:3]) if parts else ""


def seconds(udt: str | bytes) -> int:
    """Give the Unix time in a UDT."""
    return int.from_bytes(binary_udt(udt)[15:COMPACT_BYTES], "big")


def split_footer_list(listed: bytes) -> frozenset[bytes] | None:
    """Give the compact UDTs that a footer lists, or None if the list is malformed."""
    found, position = set(), 0
    while position < len(listed):
        length = _LENGTHS.get(listed[position])
        if length is None or position + length > len(listed):
            return None
        found.add(b"\x02" + listed[position + 1 : position + COMPACT_BYTES])
        position += length
    return frozenset(found)
