"""A deposit in a few lines, for reprs and the command line."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from html import escape
from typing import Any

import numpy as np

from crab_xarray.deposit import groups
from crab_xarray.deposit.contents import View
from crab_xarray.deposit.kinds import Kind
from crab_xarray.deposit.ordering import Ordering
from crab_xarray.deposit.sweep import Sweep
from crab_xarray.errors import printable
from crab_xarray.model import columnar
from crab_xarray.model import udt as udts
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, NO_TIME, is_text, valid
from crab_xarray.model.domain import unique_names

_CANDIDATES = 2000  # values of a field that are remembered between partitions, the commonest first


class _Facts:
    """What the partitions so far add up to. Its size does not follow the number of entries."""

    def __init__(self, ordering: Ordering) -> None:
        self._ordering = ordering
        names = ("entries", "regions", "regions_without_data", "pending_moves", "bad_rows")
        self.counts = Counter(dict.fromkeys(names, 0))
        self.times: list[int] = []
        self.instruments: set[str] = set()
        self.groups: dict[tuple[bool, int, Hashable], dict[str, Any]] = {}
        self.filled: Counter[str] = Counter()
        self.values: dict[str, dict[str, tuple[int, Any]]] = {}  # minus the count, and the first place

    def add(self, view: View) -> None:
        contents, replay, rows = view.contents, view.contents.replay, view.default_rows
        lost = replay.region_entry_id[view.regions]
        lost = lost[view.default_row[lost] < 0]
        self.counts.update(
            entries=len(rows),
            regions=len(view.regions),
            regions_without_data=len(lost),
            pending_moves=int(replay.pending[view.regions].sum()),
            bad_rows=len(view.faults()),
        )
        times = np.r_[contents.catalogue.collected[rows], contents.udt_times(np.unique(lost))]
        if len(times := times[times != NO_TIME]):
            self.times += [times.min(), times.max()]
        for entry_ids in contents.entry_id[rows], np.unique(lost):
            binaries = contents.binary_names(entry_ids)
            samples = columnar.encode(columnar.binary_array(columnar.sample_bytes(binaries)))[0]
            first = columnar.first_of(samples, rows=np.flatnonzero(valid(binaries)))
            self.instruments.update(
                map(udts.instrument, contents.names(entry_ids[first[first >= 0]]).to_pylist())
            )
        self._add_groups(view)
        self._add_fields(view)

    def _add_groups(self, view: View) -> None:
        data_rows, ranks = view.contents.catalogue.data_rows, Counter[Hashable]()
        apart = np.zeros(len(data_rows), bool)
        apart[view.rows] = groups.beside_original(view)
        for rows in groups.group_rows(view).values():
            layout = data_rows.layout_of(rows[0])
            derived, kind = bool(apart[rows[0]]), groups.stacking(layout)
            ranks[derived, kind] += 1
            extents = data_rows.extents[rows, : len(layout.axes)]
            start = {
                "layout": layout,
                "entries": 0,
                "bytes": 0,
                "ends": [],
                "mime_types": set(),
                "places": [],
            }
            found = self.groups.setdefault((derived, ranks[derived, kind], kind), start)
            found["entries"] += len(rows)
            found["bytes"] += int(data_rows.nbytes[rows].sum())
            found["ends"] += [extents.min(0), extents.max(0)]
            found["mime_types"] |= {data_rows.layouts[i].mime_type for i in np.unique(data_rows.layout[rows])}
            found["places"].append(self._ordering.data_rows(view.contents, rows[:1])[0])

    def _add_fields(self, view: View) -> None:
        for name, array in view.contents.replay.fields.items():
            array, known = array.take(view.regions), self.values.setdefault(name, {})
            self.filled[name] += len(array) - array.null_count
            if not is_text(array.type):
                continue
            codes, distinct = columnar.encode(array)
            counts = np.bincount(codes) * valid(distinct)
            common = np.argsort(-counts, kind="stable")[: min(_CANDIDATES, np.count_nonzero(counts))]
            places = self._ordering.regions(view, columnar.first_of(codes)[common])
            for value, count, place in zip(
                distinct.take(common).to_pylist(), counts[common], places, strict=True
            ):
                before, first = known.get(value, (0, place))
                known[value] = before - count, min(first, place)
            self.values[name] = dict(sorted(known.items(), key=lambda item: item[1])[:_CANDIDATES])

    def described_groups(self, in_order_found: bool) -> list[dict[str, Any]]:
        keys = list(self.groups)
        if not in_order_found:
            keys.sort(key=lambda key: (*key[:2], min(self.groups[key]["places"])))
        found = [self.groups[key] for key in keys]
        names = unique_names(Kind.of(item["layout"]).stem for item in found)
        described = []
        for name, item in zip(names, found, strict=True):
            sizes = np.stack([np.min(item["ends"], 0), np.max(item["ends"], 0)], 1).tolist()
            described.append(
                {
                    "name": name,
                    "entries": item["entries"],
                    "sizes": dict(zip(item["layout"].dims, sizes, strict=True)),
                    "mime_types": sorted(item["mime_types"]),
                    "bytes": item["bytes"],
                }
            )
        return described


def summarise(sweep: Sweep) -> dict[str, Any]:
    """Give the main facts as JSON values."""
    source, facts = sweep.source, _Facts(Ordering(sweep.source))
    list(sweep.each(facts.add))
    ends = np.array([min(facts.times), max(facts.times)] if facts.times else [], "datetime64[us]")
    return {
        "source": source.label,
        "data_files": len(source.of_kind(DATA_TYPE)),
        "annotation_files": len(source.of_kind(ANNOTATION_TYPE)),
        **facts.counts,
        "collected": [f"{end}Z" for end in ends.astype("datetime64[s]")] or None,
        "instruments": sorted(facts.instruments - {""}),
        "groups": facts.described_groups(sweep.loaded is not None),
        "fields": {
            name: {"regions": facts.filled[name], "commonest": list(values)[:3]}
            for name, values in facts.values.items()
        },
    }


def _some(items: list[str], most: int) -> list[str]:
    return items if len(items) <= most else [*items[:most], f"and {len(items) - most:,} more"]


def lines(facts: dict[str, Any]) -> list[tuple[str, list[str]]]:
    """Lay the facts out under headings."""
    from dask.utils import format_bytes

    def group(item: dict[str, Any]) -> str:
        sizes = ", ".join(
            f"{d}: {a:,}" + (f" to {b:,}" if b > a else "") for d, (a, b) in item["sizes"].items()
        )
        return f"{item['name']}: {item['entries']:,} of ({sizes}), {format_bytes(item['bytes'])} decoded"

    def field(name: str, item: dict[str, Any]) -> str:
        examples = ", ".join(printable(value, 60) for value in item["commonest"])
        return f"{name}: on {item['regions']:,}" + (f" ({examples})" if examples else "")

    notes = [
        f"{facts[key]:,} {key.replace('_', ' ')}"
        for key in ("regions_without_data", "pending_moves", "bad_rows")
        if facts[key]
    ]
    sections = [
        ("Source", [facts["source"]]),
        ("Files", [f"{facts['data_files']:,} data, {facts['annotation_files']:,} annotation"]),
        ("Entries", [f"{facts['entries']:,}"]),
        ("Regions", [f"{facts['regions']:,}"]),
        ("Collected", [" to ".join(dict.fromkeys(facts["collected"]))] if facts["collected"] else []),
        ("Instruments", _some(facts["instruments"], 4)),
        ("Groups", _some([group(item) for item in facts["groups"]], 10)),
        ("Fields", _some([field(*item) for item in facts["fields"].items()], 12)),
        ("Notes", notes),
    ]
    return [(title, [printable(line, 240) for line in body]) for title, body in sections if body]


def as_text(facts: dict[str, Any]) -> str:
    return "\n".join(f"{title + ':':<13}" + ("\n" + " " * 13).join(body) for title, body in lines(facts))


def as_html(facts: dict[str, Any]) -> str:
    cell = "text-align:left;vertical-align:top;padding:2px 12px 2px 0"
    rows = "".join(
        f'<tr><th style="{cell};opacity:.65">{title}</th><td style="{cell}">{"<br>".join(map(escape, body))}</td></tr>'
        for title, body in lines(facts)
    )
    return f'<div style="font-family:sans-serif;font-size:13px"><b>crab_xarray.Deposit</b><table>{rows}</table></div>'
