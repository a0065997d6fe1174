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


def _all_differ(numbers: np.ndarray) -> bool:
    numbers = np.sort(numbers)
    return bool((numbers[1:] != numbers[:-1]).all())


def _agreed(blocks: dict[str, list[pa.Array]]) -> tuple[np.ndarray, dict[str, pa.Array]] | None:
    """Number the entries and list their UDTs in the usual case, that the two forms agree; else give None."""
    hashes = [columnar.hash_ends(block, 20) for block in blocks["udt_bin"]]
    if not hashes or any(part is None for part in hashes):
        return None
    starts = np.cumsum([0, *map(len, blocks["udt"])])
    ids = pd.factorize(np.concatenate(hashes))[0].astype(np.int64, copy=False)  # type: ignore[arg-type]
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
    ends = columnar.hash_ends(text := held["udt"], 32)
    distinct = (ends is not None and _all_differ(ends)) or len(text.unique()) == len(text)
    return (ids, held) if distinct else None


class Names:
    """Both forms of each row's UDT, for the rows of some tables in turn.

    Rows that share a UDT, as text or as bytes, share an id. Any thread may be the one that works them out.
    """

    def __init__(self, tables: Sequence[pa.Table]) -> None:
        self._blocks = {
            form: [plain(t[form][at : at + _BLOCK]) for t in tables for at in range(0, len(t), _BLOCK)]
            for form in FORMS
        }
        self._lock = threading.Lock()

    def ids(self) -> np.ndarray:
        """Give each row's entry id; they count up from 0 in order of first appearance."""
        with self._lock:
            if self._blocks:
                if agreed := _agreed(self._blocks):
                    self._ids, self._held = agreed
                    self._place = self._ids
                else:
                    self._held = {f: joined(self._blocks[f] or [pa.array([], t)]) for f, t in FORMS.items()}
                    self._ids = columnar.identities(*self._held.values())
                    self._place = np.arange(len(self._ids))
                self._blocks = {}
        return self._ids

    def of(self, form: str, rows: np.ndarray | slice = slice(None)) -> pa.Array:
        """Give the ``udt`` or ``udt_bin`` of rows."""
        self.ids()
        return columnar.take(self._held[form], self._place[rows])
