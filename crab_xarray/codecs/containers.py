"""What both video routes read from a container themselves: its kind, whether it is whole, and its cropping."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from fractions import Fraction

from crab_xarray.codecs.base import Declared
from crab_xarray.codecs.ffmpeg import DEMUXERS
from crab_xarray.errors import InvalidError
from crab_xarray.storage.blob import Blob

MIME_TYPES = {demuxer: name for name, demuxer in DEMUXERS.items() if name.startswith("video/")}
Span = tuple[int, int]
Walk = Callable[[Blob, Span], Iterator[tuple[bytes, Span]]]

_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip", b"pnot", b"styp", b"uuid")
_SEGMENT, _TRACKS, _TRACK, _VIDEO = b"\x18\x53\x80\x67", b"\x16\x54\xae\x6b", b"\xae", b"\xe0"
_CROPS = (b"\x54\xbb", b"\x54\xaa", b"\x54\xcc", b"\x54\xdd")  # top, bottom, left, right
_MOST_PARTS = 4096  # a header is among the first few parts of its parent


def video_demuxer(blob: Blob, declared: Declared | None) -> str:
    """Give the demuxer for a MIME type, or for a user's own file by its first bytes."""
    if not blob.size:
        raise InvalidError("the video is empty (0 bytes)")
    if declared is not None:
        return DEMUXERS[declared.mime_type]
    head = blob.read(0, 2048)
    if head[:4] == b"\x1aE\xdf\xa3":
        return "matroska"
    if head[:4] == b"RIFF" and head[8:11] == b"AVI":
        return "avi"
    if head[4:8] in _FIRST_BOXES:
        return "mov"
    # A capture may start inside a packet.
    if any(head[at::size].startswith(b"GGG") for size in (188, 192, 204) for at in range(size)):
        return "mpegts"
    if not head.strip(b"\0"):
        raise InvalidError("the video is unfinished: it starts with zeros where its header should be")
    raise InvalidError("the file is not MP4, Matroska, AVI or MPEG-TS video, or is cut short in its header")


def _boxes(blob: Blob, span: Span) -> Iterator[tuple[bytes, Span]]:
    """Give the name and the content's span of each MP4 box."""
    at, end = span
    for _ in range(_MOST_PARTS):
        if at + 8 > end or len(head := blob.read(at, at + 16)) < 8:
            return
        size, skip = int.from_bytes(head[:4]), 8
        if size == 1:
            size, skip = int.from_bytes(head[8:]), 16
        if (size := size or end - at) < skip:
            return
        yield head[4:8], (at + skip, at + size)
        at += size


def _elements(blob: Blob, span: Span) -> Iterator[tuple[bytes, Span]]:
    """Give the ID and the content's span of each Matroska element."""
    at, end = span
    for _ in range(_MOST_PARTS):
        if at >= end or not (head := blob.read(at, at + 12)):
            return
        named = 9 - head[0].bit_length()
        if named > 4 or len(head) <= named or not head[named]:
            return
        width = 9 - head[named].bit_length()
        unknown = 2 ** (7 * width) - 1
        size, start = int.from_bytes(head[named : named + width]) & unknown, at + named + width
        at = end if size == unknown else start + size
        yield head[:named], (start, at)


def _find(walk: Walk, blob: Blob, span: Span, *path: bytes) -> Iterator[Span]:
    for name, inner in walk(blob, span):
        if name == path[0]:
            yield from _find(walk, blob, inner, *path[1:]) if path[1:] else [inner]


def is_cut_short(blob: Blob, demuxer: str) -> bool:
    """Tell whether the container says that it is longer than it is."""
    if demuxer == "avi":
        return int.from_bytes(blob.read(4, 8), "little") + 8 > blob.size
    if demuxer == "mpegts":
        # It states no length, but ends with a whole packet. In M2TS, a time comes before each.
        tail = blob.read(max(blob.size - 3 * 204, 0))
        return not any(
            set(tail[-last::-size]) == {ord("G")} for size, last in ((188, 188), (192, 188), (204, 204))
        )
    walk = {"mov": _boxes, "matroska": _elements}.get(demuxer)
    return walk is not None and any(
        end > blob.size and name in (b"mdat", b"moov", b"moof", _SEGMENT)
        for name, (_, end) in walk(blob, (0, blob.size))
    )


def explain(blob: Blob, demuxer: str) -> None:
    """Raise the cause of a failure to open, if the container shows it."""
    if demuxer == "mov" and blob.read(4, 8) in _FIRST_BOXES:
        index = next(_find(_boxes, blob, (0, blob.size), b"moov"), None)
        if index is None or index[1] > blob.size:
            raise InvalidError(
                "the video is unfinished or cut short: it lacks its index (the moov box), "
                "which a recorder writes when it stops"
            ) from None
    if video_demuxer(blob, None) != demuxer:
        found = MIME_TYPES[video_demuxer(blob, None)]
        raise InvalidError(f"the blob cannot be decoded as {MIME_TYPES[demuxer]}: it is {found}") from None
    if is_cut_short(blob, demuxer):
        raise InvalidError("the video is unfinished or cut short, before any whole frame") from None


def _clean_aperture(blob: Blob, height: int, width: int) -> tuple[range, range] | None:
    def side(whole: int, size: Fraction, offset: Fraction) -> range:
        start = (whole - size) / 2 + offset
        return range(int(start), int(start + size))

    for media in _find(_boxes, blob, (0, blob.size), b"moov", b"trak", b"mdia"):
        if any(blob.read(at + 8, at + 12) == b"vide" for at, _ in _find(_boxes, blob, media, b"hdlr")):
            for at, end in _find(_boxes, blob, media, b"minf", b"stbl", b"stsd"):
                # The list's header is 8 bytes, and the fixed fields of a picture's description are 78.
                _, (at, end) = next(_boxes(blob, (at + 8, end)), (b"", (0, 0)))
                for start, _ in _find(_boxes, blob, (at + 78, end), b"clap"):
                    numbers = struct.unpack(">8i", blob.read(start, start + 32).ljust(32, b"\0"))
                    if all(numbers[1::2]):
                        wide, high, right, down = map(Fraction, numbers[::2], numbers[1::2])
                        return side(height, high, down), side(width, wide, right)
            break
    return None


def _pixel_crop(blob: Blob, height: int, width: int) -> tuple[range, range] | None:
    for span in _find(_elements, blob, (0, blob.size), _SEGMENT, _TRACKS, _TRACK, _VIDEO):
        stated = {name: blob.read(at, min(end, at + 8)) for name, (at, end) in _elements(blob, span)}
        top, bottom, left, right = (int.from_bytes(stated.get(name, b"")) for name in _CROPS)
        return range(top, height - bottom), range(left, width - right)
    return None


def visible_window(blob: Blob, demuxer: str, height: int, width: int) -> tuple[range, range]:
    """Give the rows and columns that the container tells a player to show."""
    find = {"mov": _clean_aperture, "matroska": _pixel_crop}.get(demuxer)
    found = find(blob, height, width) if find else None
    if found and all(0 <= s.start < s.stop <= size for s, size in zip(found, (height, width), strict=True)):
        return found
    return range(height), range(width)


def codec_private(blob: Blob) -> bytes:
    """Give the codec's own header from the first track of a Matroska file."""
    spans = _find(_elements, blob, (0, blob.size), _SEGMENT, _TRACKS, _TRACK, b"\x63\xa2")
    return blob.read(*next(spans, (0, 0)))


def is_monochrome_h264(parameters: bytes) -> bool:
    """Tell from an avcC box, or bare parameter sets, whether H.264 has no chroma. FFmpeg calls that 4:2:0."""
    if parameters[:1] == b"\1":
        header = parameters[9:14]
    else:
        units = parameters.split(b"\0\0\1")[1:]
        header = next((unit[1:6] for unit in units if unit and unit[0] & 31 == 7), b"")
    if len(header) < 5 or header[0] in (66, 77, 88):  # these profiles do not state a chroma format
        return False
    # Two Exp-Golomb codes follow the level: the set's number, and the chroma format, where "1" is 0.
    bits = f"{int.from_bytes(header[3:]):016b}"
    return bits[2 * bits.find("1") + 1 :].startswith("1")
