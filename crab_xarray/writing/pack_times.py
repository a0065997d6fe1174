"""Finding when a recording was made, from its name or its header."""

from __future__ import annotations

import datetime as dt
import os
import re
import warnings
import zoneinfo
from contextlib import suppress
from typing import Any

from crab_xarray.codecs import riff
from crab_xarray.errors import InvalidError, TimeWarning, naming, quoted, warn
from crab_xarray.model.columns import parse_time
from crab_xarray.model.ifcb_ids import parse_ifcb_id
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.sources import Location

NAME, HEADER, MODIFIED = "name", "header", "modification time"
_OFFSET = r"[+-](?:0\d|1[0-4]):?(?:00|30|45)"
_SOUNDTRAP = re.compile(r"(?<!\d)\d{3,10}\.(\d{12})(?!\d)", re.A)
_STAMP = re.compile(
    r"(?<!\d)(?P<date>(?:19[7-9]\d|20\d\d)(?P<a>[-_.]?)\d\d(?P=a)\d\d)(?P<between>[Tt_ $-]?)"
    r"(?P<time>\d\d(?P<b>[-_.:]?)\d\d(?P=b)\d\d)(?:[.,](?P<fraction>\d{1,9})|(?P<millis>\d{3}))?(?!\d)"
    rf"(?P<zone>Z(?![a-z])|[_ ]?UTC(?![+-]\d)|{_OFFSET}(?!\d))?",
    re.A,
)
_DIRECTIVES = {
    **dict.fromkeys("ymdHIMS", r"\d\d"),
    **dict.fromkeys("bBaA", r"[A-Za-z]{3,9}"),
    "Y": r"\d{4}", "j": r"\d{3}", "f": r"\d{1,6}", "p": "[AaPp][Mm]", "z": r"(?:Z|[+-]\d\d:?\d\d)", "%": "%",
}  # fmt: skip
_AUDIOMOTH = re.compile(rb"Recorded at (\d\d:\d\d:\d\d(?:\.\d+)?) (\d\d)/(\d\d)/(\d{4}) \(UTC([+-][\d:]+)?\)")
_DEMUXERS = {
    "video/mp4": "mov", "video/matroska": "matroska", "audio/matroska": "matroska", "video/avi": "avi",
    "audio/flac": "flac", "audio/ogg": "ogg", "audio/mpeg": "mp3",
}  # fmt: skip
_EXIF = 0x8769


def parse_zone(zone: str | dt.tzinfo | None) -> dt.tzinfo:
    """Read a zone such as ``Europe/Oslo`` or ``-08:00``; None is UTC."""
    if isinstance(zone, dt.tzinfo):
        return zone
    if zone is None or zone.upper() in ("UTC", "Z"):
        return dt.UTC
    with suppress(ValueError, KeyError, OSError):
        if match := re.fullmatch(r"(?:UTC)?([+-])(\d\d?)(?::?([0-5]\d))?", zone):
            offset = dt.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return dt.timezone(-offset if match[1] == "-" else offset)
        return zoneinfo.ZoneInfo(zone)
    raise InvalidError(f"{quoted(zone)} is not a time zone; give a name such as Europe/Oslo, or -08:00")


def _iso(text: str) -> dt.datetime | None:
    try:
        time = dt.datetime.fromisoformat(text.strip())
    except ValueError:
        return None
    # A clock that was never set reads 1904 or the first day of 1970.
    return time if time.date() > dt.date(1970, 1, 1) else None


def _usual_name(stem: str) -> dt.datetime | None:
    if ifcb := parse_ifcb_id(stem):
        return dt.datetime.fromtimestamp(ifcb.seconds, dt.UTC)
    if (match := _SOUNDTRAP.search(stem)) and (time := _iso(f"20{match[1][:6]}T{match[1][6:]}")):
        return time
    for match in _STAMP.finditer(stem):
        date, clock = (re.sub(r"\D", "", match[part]) for part in ("date", "time"))
        zone = match["zone"] or ""
        if zone.endswith("UTC") or stem[match.end() :].startswith("_IFCB"):
            zone = "Z"
        elif zone.startswith("-") and match["between"] != "T":  # more likely a counter
            zone = ""
        if time := _iso(f"{date}T{clock}.{match['fraction'] or match['millis'] or 0}{zone}"):
            return time
    return None


def _wav_time(blob: Blob) -> dt.datetime | None:
    texts = {
        name: blob.read(start, start + min(size, 2**16))
        for name, start, size in riff.chunks(blob)
        if name in (b"guan", b"bext", b"LIST")
    }
    guano = re.search(rb"^\s*Timestamp\s*:([ -~]+)", texts.get(b"guan", b""), re.M)
    if guano and (time := _iso(guano[1].decode())):
        return time
    if moth := _AUDIOMOTH.search(texts.get(b"LIST", b"")):
        clock, day, month, year, zone = (part.decode() for part in moth.groups(b"+0"))
        if time := _iso(f"{year}-{month}-{day}T{clock}"):
            return time.replace(tzinfo=parse_zone(zone))
    # The standard allows any separators.
    bext = re.fullmatch(rb"(\d{4}).(\d\d).(\d\d)(\d\d).(\d\d).(\d\d)", texts.get(b"bext", b"")[320:338])
    return _iso((b"%b%b%bT%b%b%b" % bext.groups()).decode()) if bext else None


def _exif_time(blob: Blob) -> dt.datetime | None:
    from PIL import Image

    with warnings.catch_warnings(action="ignore"), naming("EXIF", foreign=True):
        exif = Image.open(blob.open(), formats=("JPEG", "PNG", "TIFF")).getexif()
        tags = {**exif, **exif.get_ifd(_EXIF)}
    # When it was taken, digitised and saved, each with its fraction of a second and its zone.
    for numbers in ((0x9003, 0x9291, 0x9011), (0x9004, 0x9292, 0x9012), (0x0132, 0x9290, 0x9010)):
        stamp, fraction, zone = (str(tags.get(number, "")).strip("\0 :") for number in numbers)
        if time := _iso(f"{stamp.replace(':', '-', 2)}.{fraction if fraction.isdigit() else 0}{zone}"):
            return time
    return None


def _container_time(blob: Blob, demuxer: str) -> dt.datetime | None:
    import av

    with (
        naming("the header", foreign=True),
        av.open(blob.open(), "r", format=demuxer, metadata_errors="replace") as container,
    ):
        holders = [*(stream.metadata for stream in container.streams), container.metadata]
    tags = {key.lower(): value for holder in holders for key, value in holder.items()}
    return _iso(tags.get("creation_time", ""))


def time_in_header(blob: Blob, mime_type: str) -> dt.datetime | None:
    """Give the time that a file states, with its zone if it has one."""
    with suppress(InvalidError, OSError):  # damage is reported when the file is decoded
        if mime_type == "audio/wav":
            return _wav_time(blob)
        if mime_type in ("image/jpeg", "image/png", "image/tiff"):
            return _exif_time(blob)
        if mime_type in _DEMUXERS:
            return _container_time(blob, _DEMUXERS[mime_type])
    return None


def _format_pattern(time_format: str) -> re.Pattern[str]:
    parts = re.split("%(.?)", time_format)
    used = parts[1::2]
    if not set(used) <= set(_DIRECTIVES) or not {"Y", "y"} & set(used) or len(set(used)) < len(used):
        raise InvalidError(
            f"time format {quoted(time_format)} needs a year, and may use each of "
            f"{' '.join('%' + name for name in _DIRECTIVES)} once"
        )
    body = "".join(_DIRECTIVES[part] if i % 2 else re.escape(part) for i, part in enumerate(parts))
    # Whole numbers only, and a look-ahead so that candidates may overlap.
    edge = r"(?:(?<!\d)|(?!\d))"
    return re.compile(f"{edge}(?=({body}){edge})", re.A)


class TimeFinder:
    """A user's time format and zone, both checked. Every time that it gives is in Unix microseconds."""

    def __init__(self, time_format: str | None = None, timezone: str | dt.tzinfo | None = None) -> None:
        self._format, self._zone = time_format or "", parse_zone(timezone)
        self._pattern = None if time_format is None else _format_pattern(time_format)

    def _micros(self, time: dt.datetime, name: str) -> int:
        if time.tzinfo is None:
            time = time.replace(tzinfo=self._zone)
            if time.utcoffset() != time.replace(fold=1).utcoffset():
                warn(
                    TimeWarning,
                    f"{name}: the clocks of {self._zone} change at that time, which was read as "
                    f"{time.isoformat()}; give the recorder's own offset as the time zone",
                )
        return parse_time(time)

    def given(self, value: Any) -> int:
        """Read a time that the user gave."""
        micros, time = parse_time(value), _iso(str(value))
        counted = re.fullmatch(r"\s*\d{9,}(\.\d*)?\s*", str(value))
        return self._micros(time, "collected") if time and not time.tzinfo and not counted else micros

    def in_name(self, path: str) -> int | None:
        """Find a time in a file's name, or in its path if the format holds a slash."""
        if self._pattern is None:
            time = _usual_name(os.path.splitext(os.path.basename(path))[0])
            return None if time is None else self._micros(time, path)
        text = path.replace(os.sep, "/") if "/" in self._format else os.path.basename(path)
        for match in self._pattern.finditer(text):
            try:
                time = dt.datetime.strptime(match[1], self._format)
            except ValueError:
                continue
            if time.year >= 1970:
                return self._micros(time, path)
        return None

    def find(self, path: str, mime_type: str) -> tuple[int, str]:
        """Give a local file's time and its source: `NAME`, else `HEADER`, else `MODIFIED`."""
        if (micros := self.in_name(path)) is not None:
            return micros, NAME
        if time := time_in_header(Blob(Location.of(path).file()), mime_type):
            return self._micros(time, path), HEADER
        return os.stat(path).st_mtime_ns // 1000, MODIFIED
