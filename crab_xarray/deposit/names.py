"""The UDTs of all rows, which are a catalogue's largest columns and so are held once for each entry."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from crab_xarray.model import columnar
from crab_xarray.model.columns import joined, plain

FORMS = {"udt": pa.string(), "udt_bin": pa.binary()}
_BLOCK = 2**15  # rows whose temporaries stay in the processor's cache


def _distinct(text: pa.Array) -> bool:
    if (ends := columnar.hash_ends(text, 32)) is not None:
        ends.sort()
        if (ends[1:] != ends[:-1]).all():
            return True
    return len(text.unique()) == len(text)


def _agreed(blocks: dict[str, list[pa.Array]]) -> tuple[np.ndarray, dict[str, pa.Array]] | None:
    """Number the entries and list their UDTs in the usual case, that the two forms agree; else give None."""
    hashes = [columnar.hash_ends(block, 20) for block in blocks["udt_bin"]]
    if not hashes or any(part is None for part in hashes):
        return None
    starts = np.cumsum([0, *map(len, blocks["udt"])])
    ids = pd.factorize(np.concatenate(hashes), size_hint=int(starts[-1]) // 2)[0].astype(np.int64, copy=False)  # type: ignore[arg-type]
    # Ids count up in order of first appearance, so an entry's first row raises their maximum.
    first = np.diff(np.maximum.accumulate(ids), prepend=-1) > 0
    rows = list(map(slice, starts, starts[1:]))
    held = {}
    for form, parts in blocks.items():
        pairs = [(part, own, first[own].all()) for part, own in zip(parts, rows, strict=True)]
        held[form] = joined([part if new else part.filter(first[own]) for part, own, new in pairs])
        for part, own, new in pairs:
            if not new and not (found := columnar.take(held[form], ids[own])).equals(part.cast(found.type)):
                return None
    return (ids, held) if _distinct(held["udt"]) else None


class Names:
    """Both forms of each row's UDT, for the rows of the data's tables and then of those that are added.

    Rows that share a UDT, as text or as bytes, share an id. Any thread may be the one that works them out.
    ``first`` has both forms of the data's rows.
    """

    def __init__(self, tables: Sequence[pa.Table]) -> None:
        self.first = self._held = {
            form: joined([plain(table[form]) for table in tables] or [pa.array([], kind)])
            for form, kind in FORMS.items()
        }
        hashes = columnar.hash_ends(self._held["udt_bin"], 20)
        index = None if hashes is None else pd.Index(hashes, copy=False)
        usual = index is not None and index.is_unique and _distinct(self._held["udt"])
        self._index = index if usual else None
        self._added: list[np.ndarray | pa.Table] = []
        self._ids: np.ndarray | None = None
        self._lock = threading.Lock()

    def _places(self, table: pa.Table) -> np.ndarray | None:
        """Give the data row that spells both UDTs as each of these rows does, if there always is one."""
        if self._index is None or (hashes := columnar.hash_ends(plain(table["udt_bin"]), 20)) is None:
            return None
        if (places := self._index.get_indexer(hashes)).min() < 0:
            return None
        found = {form: columnar.take(self._held[form], places) for form in FORMS}
        return places if all(a.equals(plain(table[f]).cast(a.type)) for f, a in found.items()) else None

    def add(self, table: pa.Table) -> None:
        """Add rows of the log. Where they repeat the data's UDTs, as is usual, only places are kept."""
        for at in range(0, len(table), _BLOCK):
            block = table.select(list(FORMS))[at : at + _BLOCK]
            self._added.append(block if (places := self._places(block)) is None else places)

    def _number(self) -> np.ndarray:
        held, added = self._held, self._added
        if self._index is not None and all(isinstance(part, np.ndarray) for part in added):
            self._place = np.concatenate([np.arange(len(self._index)), *added])
            return self._place
        blocks = {
            form: [held[form][at : at + _BLOCK] for at in range(0, len(held[form]), _BLOCK)]
            + [columnar.take(held[form], p) if isinstance(p, np.ndarray) else plain(p[form]) for p in added]
            for form in FORMS
        }
        if agreed := _agreed(blocks):
            self._place, self._held = agreed
            return self._place
        self._held = {form: joined(blocks[form] or [held[form]]) for form in FORMS}
        self._place = np.arange(len(self._held["udt"]))
        return columnar.identities(*self._held.values())

    def ids(self) -> np.ndarray:
        """Give each row's entry id; they count up from 0 in order of first appearance."""
        with self._lock:
            if self._ids is None:
                self._ids, self._index, self._added = self._number(), None, []
            return self._ids

    def of(self, form: str, rows: np.ndarray | slice = slice(None)) -> pa.Array:
        """Give the ``udt`` or ``udt_bin`` of rows."""
        self.ids()
        return columnar.take(self._held[form], self._place[rows])
