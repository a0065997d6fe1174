"""Importing some samples at a time, on any Dask scheduler."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import CrabError, InvalidError
from crab_xarray.interop import base
from crab_xarray.interop.ifcb._classes import KINDS, THRESHOLDED, Statement, read_classes
from crab_xarray.interop.ifcb._samples import PARTS, Reading, Sample, image_udts
from crab_xarray.model.ifcb_ids import parse_ifcb_id
from crab_xarray.writing.batches import RawBatch

BATCH_BYTES, BATCH_SAMPLES = 2**27, 64
INSTRUMENT = "urn:ifcb:adc"
_NAMED = 5
Source = tuple[pd.DataFrame, str | None]


@dataclass(frozen=True)
class Settings:
    domain_types: tuple[str, str]
    stitch: bool
    fast_flow: bool | None
    thresholds: bool
    text: Mapping[str, Any]


@dataclass
class Faults:
    """The files that could not be read, and those that were read in part, each with its cause."""

    unread: list[str] = field(default_factory=list)
    partial: list[str] = field(default_factory=list)

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except CrabError as error:
            self.unread.append(str(error))

    def update(self, other: Faults) -> None:
        self.unread += other.unread
        self.partial += other.partial

    def tell(self, losses: base.Losses) -> None:
        """Name every file, since each has to be fetched again. A note for each would overflow the warning."""
        for what, causes in ("read in part", self.partial), ("left out", self.unread):
            if causes:
                losses.add(f"these are {what}: {'; '.join(causes)}")

    def __str__(self) -> str:
        causes = self.unread + self.partial
        more = f"; and {len(causes) - _NAMED:,} more" if len(causes) > _NAMED else ""
        return "; ".join(causes[:_NAMED]) + more


def class_tables(files: Sequence[base.SourceFile], settings: Settings, faults: Faults) -> list[Source]:
    """Read class files into a table for each voice, the weakest first."""
    voices: dict[tuple[int, str, int], list[Statement]] = defaultdict(list)
    times: Counter[Any] = Counter()
    for file in files:
        with faults.noting():
            for said in read_classes(file, settings.text):
                # Two files of one voice about one sample are two opinions, and not two things on a box.
                keys = [(said.software, stem) for stem in said.table["sample_id"].unique()]
                turn = max((times[key] for key in keys), default=0)
                for key in keys:
                    times[key] = turn + 1
                voices[KINDS.index(said.kind), said.model, turn] += [said] * bool(keys)
    tables = []
    for statements in filter(None, (voices[key] for key in sorted(voices))):
        table = pd.concat([said.table for said in statements], ignore_index=True)
        codes, stems = pd.factorize(table.pop("sample_id"))
        samples = pa.array([name.udt for name in map(parse_ifcb_id, stems) if name]).take(codes)
        if settings.thresholds and THRESHOLDED in table:
            table["label"] = table[THRESHOLDED].fillna(table["label"])
        udts, first = image_udts(samples, table.pop("roi").to_numpy()).to_pandas(), statements[0]
        tables.append((table.assign(udt=udts, predicted=first.kind != "manual"), first.software))
    return tables


def field_tables(tables: Sequence[pd.DataFrame]) -> list[Source]:
    return [(pd.concat(tables, ignore_index=True).assign(predicted=True), INSTRUMENT)] if tables else []


def in_batches(samples: Sequence[Sample]) -> Iterator[list[Sample]]:
    batch: list[Sample] = []
    total = 0
    for sample in samples:
        with suppress(CrabError, OSError):  # named when it is read
            total += sample.parts["roi"].size if "roi" in sample.parts else 0
        batch.append(sample)
        if total >= BATCH_BYTES or len(batch) == BATCH_SAMPLES:
            yield batch
            batch, total = [], 0
    if batch:
        yield batch


def _held(before: Deposit | None) -> pd.DataFrame:
    """Give by UDT each image's ``height`` and ``width``, and whether it is ``bare`` of its table's fields."""
    if before is None or not len(entries := before.entries.drop_duplicates("udt")):
        return pd.DataFrame({"height": [], "width": [], "bare": np.zeros(0, bool)})
    sizes = np.array([(*extents, 0)[:2] for extents in entries["extents"]])
    # Only a picture that came another way can be, which spares a growing folder the reading of its log.
    bare = entries["mime_type"].str.startswith("image/").to_numpy(bool, na_value=False)
    if bare.any() and "flow_factor" in (regions := before.regions):
        bare = bare & ~entries["udt"].isin(regions["udt"][regions["flow_factor"].notna()]).to_numpy()
    return pd.DataFrame({"height": sizes[:, 0], "width": sizes[:, 1], "bare": bare}, pd.Index(entries["udt"]))


@dataclass(frozen=True)
class Batch:
    """Samples whose pixels are in memory together. ``new`` writes them, and ``old`` adds to what is there."""

    samples: Sequence[Sample]
    settings: Settings
    existing: Deposit | None
    new: base.Part
    old: base.Part | None

    def _read(
        self, sample: Sample, held: pd.DataFrame, losses: base.Losses, faults: Faults
    ) -> tuple[list[RawBatch], pd.DataFrame] | None:
        sample.require(*PARTS)
        settings, file, own = self.settings, sample.parts["roi"], base.Losses()
        reading = Reading(
            sample, own, settings.stitch, settings.fast_flow, settings.text["decimal"], file.size
        )
        table, images = reading.fields(), reading.images
        at = held.index.get_indexer(table["udt"]) if len(held) else np.full(len(table), -1)
        wanted, there, extents = np.flatnonzero(at < 0), held.iloc[at[at >= 0]], images.boxes[:, [3, 2]]
        if len(other := there.index[(there[["height", "width"]].to_numpy() != extents[at >= 0]).any(axis=1)]):
            if sample.name.old_style and not settings.stitch and len(wanted):
                raise InvalidError(
                    f"{file.label}: is stitched in the deposit, so its halves would count twice"
                )
            what = "images have another size in the deposit than in their sample, and stay as they are"
            losses.count(what, len(other), f"{sample.name.stem}, ROI {other[0].rpartition('__')[2]}")
        entries = []
        if len(wanted):
            if len(content := file.read()) < images.end:
                raise InvalidError(f"{file.label}: was cut short while it was read")
            udts, pixels = pa.array(table["udt"]).take(wanted), images.pixels(content, wanted)
            entries.append(RawBatch(udts, pixels, extents[wanted], settings.domain_types))
        faults.partial += reading.partial
        news = bool(entries) or there["bare"].any()
        if news or not len(table):
            losses.update(own)
            losses.count("samples have no image", not len(table), sample.name.stem)
        return (entries, table) if news else None

    def _run(self) -> tuple[list[base.Report], Faults]:
        names = [sample.name.udt for sample in self.samples]
        before = None if self.existing is None else self.existing.select(sample=names)
        held = (images := _held(before)).index
        present = {udt.rpartition("__")[0] for udt in held.tolist()}
        reports, faults, entries, fields, classes = [base.Report()], Faults(), [], [], []
        for sample in self.samples:
            with faults.noting():
                if sample.parts and (found := self._read(sample, images, reports[0].losses, faults)):
                    entries += found[0]
                    fields.append(found[1])
                    present.add(sample.name.udt)
            if sample.name.udt in present:
                classes += sample.classes
            elif sample.classes:
                what = "class files are about samples that are not there"
                reports[0].losses.count(what, len(sample.classes), sample.classes[0].label)
        tables = field_tables(fields) + class_tables(classes, self.settings, faults)
        if before is not None and self.old is not None and len(held):
            known = [(held.get_indexer(table["udt"]) >= 0) | (not entries) for table, _ in tables]
            pairs = list(zip(tables, known, strict=True))
            reports.append(self.old.annotate(before, [(table[old], by) for (table, by), old in pairs]))
            tables = [(table[~old], by) for (table, by), old in pairs]
        if entries:
            reports.append(self.new.write(entries, tables))
        return reports, faults

    def __call__(self) -> tuple[list[base.Report], Faults] | Exception:
        try:
            return self._run()
        except Exception as error:  # raised when all have ended, since the others still write to the target
            return error


def run(batches: Sequence[Batch], here: bool, done: Callable[[], object]) -> list[Any]:
    """Run batches on the current scheduler, or with ``here`` on this process's threads."""
    import dask
    from dask.base import get_scheduler

    tasks = [dask.delayed(batch.__call__, pure=False)() for batch in batches]
    client = None if here else getattr(get_scheduler(), "__self__", None)
    if hasattr(client, "gather") and client is not None:
        from distributed import as_completed

        for _ in as_completed(futures := client.compute(tasks), loop=client.loop):
            done()
        results = client.gather(futures)
    else:
        callbacks = [(None, None, None, lambda *details: done(), None)]
        results = dask.compute(*tasks, scheduler="threads" if here else None, callbacks=callbacks)
    for result in results:
        if isinstance(result, Exception):
            raise result
    return list(results)
