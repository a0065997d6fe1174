"""Importing some samples at a time, on any Dask scheduler."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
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


class Faults(list[str]):
    """The files that could not be read, each with its cause."""

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except CrabError as error:
            self.append(str(error))

    def __str__(self) -> str:
        more = f"; and {len(self) - _NAMED:,} more" if len(self) > _NAMED else ""
        return "; ".join(self[:_NAMED]) + more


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


@dataclass(frozen=True)
class Batch:
    """Samples whose pixels are in memory together. ``new`` writes them, and ``old`` adds to what is there."""

    samples: Sequence[Sample]
    settings: Settings
    existing: Deposit | None
    new: base.Part
    old: base.Part | None

    def _read(
        self, sample: Sample, held: pd.Index, losses: base.Losses
    ) -> tuple[RawBatch, pd.DataFrame] | None:
        sample.require(*PARTS)
        settings, file, own = self.settings, sample.parts["roi"], base.Losses()
        reading = Reading(
            sample, own, settings.stitch, settings.fast_flow, settings.text["decimal"], file.size
        )
        table, images = reading.fields(), reading.images
        if not len(table):
            losses.update(own)
            losses.count("samples have no image", 1, sample.name.stem)
        wanted = np.flatnonzero(held.get_indexer(table["udt"]) < 0) if len(held) else np.arange(len(table))
        if not len(wanted):
            return None
        if len(content := file.read()) < images.end:
            raise InvalidError(f"{file.label}: was cut short while it was read")
        losses.update(own)
        udts, extents = pa.array(table["udt"]).take(wanted), images.boxes[wanted][:, [3, 2]]
        return RawBatch(udts, images.pixels(content, wanted), extents, settings.domain_types), table

    def _run(self) -> tuple[list[base.Report], Faults]:
        names = [sample.name.udt for sample in self.samples]
        before = None if self.existing is None else self.existing.select(sample=names)
        held = pd.Index([] if before is None else before.entries["udt"].unique())
        present = {udt.rpartition("__")[0] for udt in held.tolist()}
        reports, faults, entries, fields, classes = [base.Report()], Faults(), [], [], []
        for sample in self.samples:
            with faults.noting():
                if sample.parts and (found := self._read(sample, held, reports[0].losses)):
                    entries.append(found[0])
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
