"""`pack`: from a folder of media files to a deposit."""

from __future__ import annotations

import datetime
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa

from crab_xarray.errors import (
    CrabError,
    InvalidError,
    MediaWarning,
    MissingFileError,
    SkippedFileWarning,
    TimeWarning,
    naming,
    quoted,
    warn,
)
from crab_xarray.model.columns import DATA_SCHEMA, FIELD
from crab_xarray.storage.blob import Blob
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import Staging
from crab_xarray.writing import logrows
from crab_xarray.writing.pack_media import (
    AUTO,
    MediaNaming,
    as_text,
    element_of,
    instrument_udt,
    media_type,
    parse_pixel_size,
)
from crab_xarray.writing.pack_times import MODIFIED, TimeFinder
from crab_xarray.writing.parquet import data_file, write_log
from crab_xarray.writing.rows import entry_row

_FILE_ROWS = 250_000
_NAMED = 20  # files of one suffix that a notice lists
_LITTER = ("._", ".DS_Store", "Thumbs.db", "desktop.ini")
_NOT_MEDIA = "not a video, sound or picture of a known type"


@dataclass
class Packed:
    """What `pack` did. Every file of the folder is counted in ``entries`` or is a key of ``left_out``."""

    entries: int = 0
    files: list[str] = field(default_factory=list)
    times: Counter[str] = field(default_factory=Counter)
    left_out: dict[str, str] = field(default_factory=dict)


def _hidden(root: str) -> Iterator[str]:
    for folder, folders, names in os.walk(root):
        found = [name for name in (*folders, *names) if name[0] == "." and not name.startswith(_LITTER)]
        yield from (os.path.relpath(os.path.join(folder, name), root) for name in sorted(found))
        folders[:] = [name for name in folders if name[0] != "." and name != "__MACOSX"]


def _list(root: Location) -> tuple[list[str], dict[str, str]]:
    """Give the relative paths of the media, and why each other file is left out."""
    if root.store is not None or not root.is_folder():
        raise MissingFileError(f"{root.label}: is not a folder on this computer")
    with naming(root.label):
        listed = [os.path.relpath(path, root.path) for path in root.walk()]
    names = [name for name in listed if media_type(name)]
    others = {
        name: _NOT_MEDIA
        for name in listed
        if not media_type(name) and not os.path.basename(name).startswith(_LITTER)
    } | dict.fromkeys(_hidden(root.path), "hidden")
    if not names:
        only = f", only {_some(list(others))}" if others else ""
        raise MissingFileError(f"{root.label}: holds no video, sound or image of a known type{only}")
    seen: dict[str, str] = {}
    for name in names:
        if (twin := seen.setdefault(element_of(name), name)) != name:
            raise InvalidError(
                f"{root.label}: two names differ only in their underscores or their encoding; "
                f"rename {twin} or {name}"
            )
    return names, others


def _some(names: list[str]) -> str:
    """List names, with some of every suffix."""
    kinds: dict[str, list[str]] = {}
    for name in names:
        kinds.setdefault(os.path.splitext(name)[1].lower(), []).append(name)
    return ", ".join(
        ", ".join(some[:_NAMED]) + (f" and {len(some) - _NAMED:,} more" if len(some) > _NAMED else "")
        for some in kinds.values()
    )


def _part(first: Location, number: int) -> Location:
    return first if number == 1 else first.parent / f"data-part{number:04}.parquet"


class _Parts(ExitStack):
    """Data files in one staging, of which only the last is open. Without ``most_bytes`` there is one."""

    def __init__(self, staging: Staging, first: Location, most_bytes: int | None) -> None:
        super().__init__()
        self._staging, self._first, self._most = staging, first, most_bytes
        self._bytes = self._rows = 0
        self.places: list[Location] = []

    def add(self, row: dict[str, Any], cell: Blob) -> None:
        full = self._most is not None and (self._bytes + cell.size > self._most or self._rows >= _FILE_ROWS)
        if full or not self.places:
            self.close()
            self.places.append(_part(self._first, len(self.places) + 1))
            self._writer = self.enter_context(data_file(self._staging, self.places[-1], DATA_SCHEMA))
            self._bytes = self._rows = 0
        self._writer.add(row, cell)
        self._bytes, self._rows = self._bytes + cell.size, self._rows + 1


def _label_table(labelled: list[tuple[str, bytes, bytes, list[int], str]]) -> pa.Table:
    """Make a whole-entry region from each UDT, binary UDT, hash, extents and label."""
    udts, binaries, digests, extents, labels = zip(*labelled, strict=True)
    ndim = np.array([len(shape) for shape in extents])
    upper = np.ones((len(ndim), ndim.max()), np.int64)
    upper[np.arange(ndim.max()) < ndim[:, None]] = np.concatenate(extents)
    named = {"udt": udts, "udt_bin": binaries, "sha256": digests, FIELD + "label": labels}
    columns = {name: logrows.to_column(name, values) for name, values in named.items()}
    columns |= logrows.box_columns(np.zeros_like(upper), upper, upper, ndim)
    columns |= logrows.stamp_columns(np.full(len(ndim), time.time_ns() // 1000))
    return logrows.join_rows([columns], {"annotator": None, "annotation_software": logrows.SOFTWARE})


class _Reader:
    """Turns a folder's files into rows, and keeps what must be said of them. No UDT is given twice."""

    def __init__(self, root: Location, media: MediaNaming) -> None:
        self._root, self._media = root, media
        self._ifcb_udts: set[str] = set()
        self._repeats: list[str] = []
        self._misdated: list[str] = []
        self._undated: list[str] = []
        self.times: Counter[str] = Counter()
        self.bad: dict[str, str] = {}

    def row(self, name: str, target: Location) -> tuple[dict[str, Any], Blob] | None:
        path, media = (self._root / name).path, self._media
        ifcb = media.ifcb_image(path)
        repeat = ifcb is not None and ifcb.udt in self._ifcb_udts
        try:
            entry, source = media.entry(path, element_of(name), by_id=not repeat)
            row, cell = entry_row(entry, target)
        except CrabError as error:
            self.bad[name] = str(error.args[0]).removeprefix(f"{path}: ")
            return None
        assert cell is not None
        self.times[source] += 1
        if repeat:
            self._repeats.append(name)
        elif ifcb:
            self._ifcb_udts.add(ifcb.udt)
        if source == MODIFIED and media.collected == AUTO:
            self._undated.append(name)
        elif source == MODIFIED and (named := media.times.in_name(path)) is not None:
            self._misdated += [name] if abs(named - row["last_modified"]) >= 10**6 else []
        return row, cell

    def tell(self) -> None:
        where = self._root.label
        for name, cause in self.bad.items():
            warn(SkippedFileWarning, f"{where}: left out {name}: {cause}")
        if self._misdated:
            warn(
                TimeWarning,
                f"{where}: modification times were used, but the names of {len(self._misdated):,} files, such "
                f"as {self._misdated[0]}, hold another time; to use it, pass collected='auto' (--collected auto)",
            )
        if self._undated:
            warn(
                TimeWarning,
                f"{where}: {len(self._undated):,} of {self.times.total():,} files, such as {self._undated[0]}, "
                "have no time in their name or header, and got their modification time",
            )
        if self._repeats:
            warn(
                MediaWarning,
                f"{where}: these repeat the IFCB id of another file, so their paths are their elements: "
                f"{_some(self._repeats)}",
            )


def pack(
    folder: str | os.PathLike[str],
    target: str | os.PathLike[str],
    *,
    vendor: str = "unknown",
    device: str = "unknown",
    serial: str = "unknown",
    collected: Any = None,
    time_format: str | None = None,
    timezone: str | datetime.tzinfo | None = None,
    pixel_size: str | float | None = None,
    label_from_folder: bool = False,
    skip_bad: bool = False,
    max_file_bytes: int = 2**30,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Packed:
    """Turn a folder of media files into a deposit.

    Each video, sound or picture is stored unchanged, with its relative path as the element of its UDT.
    The files appear together or not at all, and a `SkippedFileWarning` names what is left out.

    Parameters
    ----------
    folder : str or path
        A local folder, which is searched at any depth.
    target : str or path
        A path or fsspec URL: one ``.parquet`` file, or a folder that gets as many as are needed.
    vendor, device, serial : str, default "unknown"
        The instrument, for the UDTs.
    collected : "auto", float, datetime or str, optional
        One time for all files. ``"auto"`` takes the time in each file's name, else in its header, else its
        modification time, and gives IFCB images their usual UDTs. The default is the modification time.
    time_format : str, optional
        A `strptime` pattern to search names for. It implies ``collected="auto"``.
    timezone : str or datetime.tzinfo, optional
        The zone of times that have none, such as ``"Europe/Oslo"`` or ``"-08:00"``. The default is UTC.
    pixel_size : str or float, optional
        For pictures and video: text such as ``"0.35um"``, or metres. The default is what a TIFF states.
    label_from_folder : bool, default False
        Give each file a whole-entry region whose ``label`` is the name of its folder.
    skip_bad : bool, default False
        Leave out unreadable files. Otherwise one error lists them all, and nothing is written.
    max_file_bytes : int, default 1 GiB
        The most media that one data file of a target folder holds, unless a single entry is larger.
    overwrite : bool, default False
        Replace what an earlier `pack` wrote to the target.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the number of files done and their total.

    Returns
    -------
    object
        With ``entries`` (how many), ``files`` (those written), ``times`` (how many came from each source)
        and ``left_out`` (the cause for each relative path).
    """
    times = TimeFinder(time_format, timezone)
    if (isinstance(collected, str) and collected == AUTO) or (collected is None and time_format is not None):
        collected = AUTO
    elif time_format is not None:
        raise InvalidError("a time format finds each file's own time, so collected must be 'auto'")
    elif collected is not None:
        collected = times.given(collected)
    if max_file_bytes <= 0:
        raise InvalidError(f"max_file_bytes must be positive, not {quoted(max_file_bytes)}")
    media = MediaNaming(
        instrument_udt(vendor, device, serial), collected, times, parse_pixel_size(pixel_size)
    )
    root, place = Location.of(folder), Location.of(target, storage_options)
    single = os.fspath(target).endswith(".parquet") and not place.is_folder()
    first = place if single else place / "data.parquet"
    log = first.parent / f"{first.name.removesuffix('.parquet')}-labels.parquet"
    names, others = _list(root)
    reader, labelled = _Reader(root, media), []

    with Staging(overwrite) as staging, _Parts(staging, first, None if single else max_file_bytes) as parts:
        for wanted in (first, log) if label_from_folder else (first,):
            staging.refuse_existing(wanted)
        for done, name in enumerate(names):
            if progress:
                progress(done, len(names))
            if (found := reader.row(name, first)) is None or (reader.bad and not skip_bad):
                continue
            row, cell = found
            if label_from_folder:
                row["sha256"] = cell._sha256()
                label = as_text((root / name).parent.name)
                labelled.append((row["udt"], row["udt_bin"], row["sha256"], row["extents"], label))
            parts.add(row, cell)
        if reader.bad and not (skip_bad and parts.places):
            causes = "; ".join(f"{name}: {cause}" for name, cause in reader.bad.items())
            advice = "" if skip_bad else ". To leave them out, pass skip_bad=True (--skip-bad)"
            raise InvalidError(
                f"{root.label}: nothing was written, since {len(reader.bad):,} of {len(names):,} files "
                f"cannot be read: {causes}{advice}"
            )
        if labelled:
            write_log(staging, log, _label_table(labelled))
        # Before the files take their names, in case warnings are errors.
        reader.tell()
        if others:
            warn(SkippedFileWarning, f"{root.label}: left out as hidden or not media: {_some(list(others))}")

    for number in count(len(parts.places) + 1) if overwrite and not single else ():
        if not (stale := _part(first, number)).exists():
            break
        with naming(stale.label):
            stale.fs.rm_file(stale.path)
    files = [written.label for written in (*parts.places, *([log] if labelled else []))]
    return Packed(reader.times.total(), files, reader.times, others | reader.bad)
