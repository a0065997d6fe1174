"""`Import`: the steps that every import shares."""

from __future__ import annotations

import hashlib
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.deposit import access
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import ExistsError, InvalidError, MissingFileError, naming, quoted
from crab_xarray.interop.base._entries import AMBIGUOUS, EntryFinder, NameIndex
from crab_xarray.interop.base._files import Files, SourceFile
from crab_xarray.interop.base._losses import Losses
from crab_xarray.interop.base._part import Part, Path, Progress, Report, Source, open_places, steps
from crab_xarray.interop.base._stored import Stored
from crab_xarray.model.columns import annotator_fault
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import staged_folder
from crab_xarray.writing.entry import Entry
from crab_xarray.writing.logrows import SOFTWARE
from crab_xarray.writing.pack_media import MediaNaming, element_of
from crab_xarray.writing.write import file_in


class _NothingNewError(Exception):
    """Makes the staged folder go away."""


class Import:
    """One import, in a ``with`` block. Its files appear when the block ends, whole or not at all.

    Parameters
    ----------
    title : str
        The format's name.
    source : str or path
        A file, a folder or a zip archive.
    target : str or path
        With ``dep``, a new annotation file, or a folder that gets one. Otherwise a deposit's folder; one
        that exists gets only what it lacks.
    dep : Deposit, optional
        The entries that the annotations go on.
    kinds : collection of {"picture", "sound", "video"}, optional
        The media that the format is about. The default is any.
    udt : str or bytes, optional
        The entry that all annotations go on.
    media : str or path, optional
        The file, folder or archive of the media. The default is the source, or the folder of a lone file.
    annotator : str, optional
        For people's annotations that name none.
    label_field : str, default "label"
        The field that gets the column ``label``.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the number done and the total.

    Attributes
    ----------
    files : Files
        The source.
    media : Files
        Where the media are.
    existing : Deposit or None
        ``dep``, or the deposit that the target was before.
    losses : Losses
    report : Report
        Complete when the block has ended.
    """

    def __init__(
        self,
        title: str,
        source: Path,
        target: Path,
        *,
        dep: Deposit | None = None,
        kinds: Collection[str] = (),
        udt: str | bytes | None = None,
        media: Path | None = None,
        annotator: str | None = None,
        label_field: str = "label",
        storage_options: Mapping[str, Any] | None = None,
        progress: Progress | None = None,
    ) -> None:
        if annotator is not None and (fault := annotator_fault(str(annotator))):
            raise InvalidError(fault)
        if dep is not None and media is not None:
            raise InvalidError("media= is for a new deposit, and dep= for one that exists; give only one")
        if dep is None and udt is not None:
            raise InvalidError("udt= names an entry of an existing deposit; give that as dep=")
        if not isinstance(label_field, str) or not label_field:
            raise InvalidError(f"{quoted(label_field)} cannot name a field")
        self._target, self._kinds, self._options, self._onto = target, kinds, storage_options, dep is not None
        self._progress = progress
        self._about = annotator, f"{SOFTWARE}:{''.join(title.lower().split())}", label_field
        self._udt = None if dep is None or udt is None else str(access.target_finder(dep).named([udt]).udt[0])
        self._stack, self._name = (
            ExitStack(),
            f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{uuid.uuid4().hex[:8]}",
        )
        self._sources: list[Source] = []
        self._stored: dict[str, str] = {}  # the UDT of each of the source's media, by its path
        self._offered = self._parts = 0
        self.files = self._stack.enter_context(Files(source, storage_options))
        self.media = self.files if media is None else self._stack.enter_context(Files(media, storage_options))
        self.existing, self.losses = dep, Losses(f"The import from {title}")
        self.report = Report(losses=self.losses)

    def __enter__(self) -> Import:
        if self._onto:
            self._log = file_in(self._target, f"annotations-{self._name}.parquet", self._options)
            if self._log.exists():
                raise ExistsError(
                    f"{self._log.label}: exists, and annotation files are never replaced; choose a new name"
                )
            return self
        self._root = folder = Location.of(self._target, self._options)
        if (
            folder.exists()
            and folder.is_folder()
            and any(path.endswith(".parquet") for path in folder.walk())
        ):
            self.existing, folder = open_places([folder], self._options), folder / f"import-{self._name}"
        self._folder = self._stack.enter_context(staged_folder(folder))
        self._log = self._folder / "annotations.parquet"
        return self

    def steps(self, items: Sequence[Any]) -> Iterator[Any]:
        """Go through some items, reporting progress.

        Parameters
        ----------
        items : sequence

        Yields
        ------
        object
        """
        return steps(items, self._progress)

    def part(self) -> Part:
        """Give a writer for one share of the new entries and their annotations.

        Returns
        -------
        Part
        """
        if self._onto:
            raise InvalidError("entries go into a deposit's folder; leave out dep=")
        self._parts += 1
        end = ".parquet" if self._parts == 1 else f"-{self._parts:05d}.parquet"
        return Part(self._folder / f"data{end}", self._folder / f"fields{end}", self._options, *self._about)

    def include(self, report: Report) -> None:
        """Count what a `Part` wrote.

        Parameters
        ----------
        report : Report
        """
        self.report.entries += report.entries
        self.report.annotations += report.annotations
        self.report.rows += report.rows
        self.losses.update(report.losses)
        for name in ("_finder", "_dep", "_own", "stored"):
            vars(self).pop(name, None)

    def _entries(self, files: Sequence[SourceFile], describe: Any) -> Iterator[Entry]:
        held = self.existing.entries if self.existing is not None else pd.DataFrame({"udt": [], "sha256": []})
        digests = dict(zip(held["udt"], held["sha256"], strict=True))
        twins = {(udt.split("__", 5)[-1], digest): udt for udt, digest in digests.items()}
        for file in self.steps(files):
            with file.on_disk() as path, naming(file.label):
                entry = MediaNaming().entry(path, element_of(file.path))[0]
                entry = describe(file, entry) if describe else entry
                udt, digest = str(entry.udt), None
                if twins:  # a copy of a file may have another modification time, and so another UDT
                    with open(path, "rb") as handle:
                        digest = hashlib.file_digest(handle, "sha256").hexdigest()
                    udt = twins.get((element_of(file.path), digest), udt)
                self._stored[file.path] = udt
                if udt not in digests:
                    digests[udt] = digest
                    yield entry
                elif digest is None or digests[udt] != digest:
                    self.losses.count("files are left out, since another has their UDT", 1, file.label)

    def store_media(
        self,
        names: Iterable[str] | None = None,
        *,
        prefix: bool = False,
        files: Sequence[SourceFile] | None = None,
        describe: Callable[[SourceFile, Entry], Entry] | None = None,
    ) -> None:
        """Store the media unchanged, but for those that the target has. With ``dep`` this does nothing.

        Parameters
        ----------
        names : iterable of str, optional
            The names that the annotations give. Of the media around a lone file, only these are stored;
            of a folder, an archive or ``media=``, all are.
        prefix : bool, default False
            As for `match`.
        files : sequence of SourceFile, optional
            Store exactly these.
        describe : callable, optional
            Takes a file and its `Entry`, and gives the entry to store, say with another UDT or a scale.
        """
        if self._onto:
            return
        if files is None and self.media is not self.files and self.media.lone:
            files = [self.media.lone]
        elif files is None:
            files = self.media.media(*self._kinds)
            if self.media.lone and names is not None:
                index = NameIndex(file.path for file in files)
                wanted = {index.find(name, prefix) for name in set(names) if isinstance(name, str)}
                files = [file for number, file in enumerate(files) if number in wanted]
        entries = self._entries(files, describe)
        if (first := next(entries, None)) is not None:
            self.include(self.part().write(chain([first], entries)))
        vars(self).pop("_own", None)

    @cached_property
    def _dep(self) -> Deposit:
        if self._onto or (self.existing is not None and not self.report.entries):
            assert self.existing is not None
            return self.existing
        if not self.report.entries:
            raise MissingFileError(
                f"{self.media.label}: no {' or '.join(self._kinds) or 'media'} for these annotations was found; "
                "give their folder as media=, or the deposit that holds them as dep="
            )
        dep = open_places(
            [self._folder] if self.existing is None else [self._root, self._folder], self._options
        )
        self._stack.callback(dep.close)
        return dep

    @cached_property
    def _finder(self) -> EntryFinder:
        return EntryFinder(self._dep, self._kinds)

    @cached_property
    def _own(self) -> tuple[NameIndex, list[str]]:
        return NameIndex(self._stored), list(self._stored.values())

    @property
    def entries(self) -> pd.DataFrame:
        """pandas.DataFrame: The entries that annotations can go on, by UDT, with the columns of `Export`."""
        return self._finder.entries.set_index("udt")

    @cached_property
    def stored(self) -> Stored:
        """Stored: The media of `entries`."""
        return Stored(self._dep)

    def _find(self, names: Iterable[Any], prefix: bool) -> np.ndarray:
        codes, distinct = pd.factorize(pd.Series(list(names), dtype=object))
        if self._udt is not None:
            return np.full(len(codes), self._udt, object)
        index, udts = self._own
        own = [index.find(str(name), prefix) for name in distinct]
        rest = [str(name) for name, number in zip(distinct, own, strict=True) if number == -1]
        others = iter(self._finder.find(rest, prefix) if rest else [])
        found = [udts[number] if number >= 0 else next(others) if number == -1 else number for number in own]
        return np.array([*found, -1], object)[codes]

    def match(self, names: Iterable[str | None], prefix: bool = False) -> np.ndarray:
        """Find entries by UDT, IFCB id, file name or stem. Folders decide between equal names.

        Parameters
        ----------
        names : iterable of str
            Perhaps paths on another computer. With ``udt=``, all give that entry.
        prefix : bool, default False
            A name need only start with the stem, as a table's name does with its sound's.

        Returns
        -------
        numpy.ndarray
            For each name a UDT, or None if no entry or several fit.
        """
        return np.array([udt if isinstance(udt, str) else None for udt in self._find(names, prefix)], object)

    def add(self, table: pd.DataFrame, software: str | None = None, prefix: bool = False) -> None:
        """Add annotations, a row each.

        Rows of one table that share a box are separate annotations, and all are kept. A later table
        sets further fields on the boxes of an earlier one.

        Parameters
        ----------
        table : pandas.DataFrame
            ``udt`` or, where that is missing, ``file`` names the entry. The box is given by any of
            ``x_start``, ``x_stop``, ``y_start``, ``y_stop`` (pixels, rounded outward), ``frame`` (from 0),
            ``start_s``, ``stop_s`` (rounded to the nearest sample) and ``channel`` (from 1), and is whole
            where they are missing. ``annotator`` and ``annotated`` say who and when, and ``predicted``
            that a machine did. Every other column is a field; the prefix ``field_`` is dropped.
        software : str, optional
            A URI for what made the annotations, such as a classifier.
        prefix : bool, default False
            As for `match`.
        """
        if not len(table):
            return
        self._offered += len(table)
        udts = (
            np.array(table["udt"], object) if "udt" in table and not self._udt else np.full(len(table), None)
        )
        names = table["file"].to_numpy(object) if "file" in table else np.full(len(table), None)
        if self._udt and len(distinct := pd.unique(names[pd.notna(names)])) > 1:
            raise InvalidError(
                f"{self.files.label}: is about several files, such as {quoted(distinct[0])} and "
                f"{quoted(distinct[1])}, so udt= cannot name their entry"
            )
        udts[pd.isna(udts)] = self._find(names[pd.isna(udts)], prefix)
        for code, what in (
            (-1, "annotations match no entry"),
            (AMBIGUOUS, "annotations match several entries"),
        ):
            if len(rows := np.flatnonzero(udts == code)):
                self.losses.count(what, len(rows), names[rows[0]])
        found = (udts != -1) & (udts != AMBIGUOUS)
        self._sources.append((table.assign(udt=udts)[found], software))

    def _finish(self) -> None:
        for skipped in dict.fromkeys(self.files.skipped + self.media.skipped):
            self.losses.count("files of the source are passed over", 1, skipped)
        if self._sources or (self.existing is None and not self.report.entries):
            part = Part(self._log, self._log, self._options, *self._about)
            self.include(report := part.annotate(self._dep, self._sources))
            if self._offered and not report.annotations and not self.report.annotations:
                hint = (
                    "; name the entry with udt="
                    if self._onto and not any(len(t) for t, _ in self._sources)
                    else ""
                )
                raise InvalidError(
                    f"{self.files.label}: nothing could be placed: {'; '.join(self.losses.notes)}{hint}"
                )
        if not self.report.entries and not self.report.rows:
            raise _NothingNewError

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        if kind is not None:
            self._stack.__exit__(kind, error, trace)
            return
        with self.losses, suppress(_NothingNewError), self._stack:
            self._finish()
