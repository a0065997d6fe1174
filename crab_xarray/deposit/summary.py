"""A deposit in a few lines, for reprs and the command line."""

from __future__ import annotations

from collections import Counter
from html import escape
from typing import Any

import numpy as np

from crab_xarray.annotations import fields
from crab_xarray.deposit import tables
from crab_xarray.deposit.contents import View
from crab_xarray.deposit.groups import group_rows
from crab_xarray.errors import printable
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE


def summarise(view: View) -> dict[str, Any]:
    """Give the main facts as JSON values."""
    contents, replay = view.contents, view.contents.replay
    data_rows, rows = contents.catalogue.data_rows, view.default_rows
    lost = replay.region_entry_id[view.regions]
    lost = lost[view.default_row[lost] < 0]
    known = [
        tables.identity(contents, contents.entry_id[rows], rows),
        tables.identity(contents, np.unique(lost), None),
    ]
    times = np.concatenate([part["collected"] for part in known])
    times = times[~np.isnat(times)]
    groups = []
    for name, members in group_rows(view).items():
        first = data_rows.layout_of(members[0])
        extents = data_rows.extents[members, : len(first.axes)]
        groups.append(
            {
                "name": name,
                "entries": len(members),
                "sizes": dict(
                    zip(first.dims, np.stack([extents.min(0), extents.max(0)], 1).tolist(), strict=True)
                ),
                "mime_types": sorted(
                    {data_rows.layouts[i].mime_type for i in np.unique(data_rows.layout[members])}
                ),
                "bytes": int(data_rows.nbytes[members].sum()),
            }
        )
    described = {}
    for name, values in replay.fields.items():
        values = values.take(view.regions).drop_null()
        common = Counter(fields.to_objects(values)).most_common(3) if str(values.type) == "string" else []
        described[name] = {"regions": len(values), "commonest": [value for value, _ in common]}
    return {
        "source": contents.source.label,
        "data_files": len(contents.source.of_kind(DATA_TYPE)),
        "annotation_files": len(contents.source.of_kind(ANNOTATION_TYPE)),
        "entries": len(rows),
        "regions": len(view.regions),
        "regions_without_data": len(lost),
        "pending_moves": int(replay.pending[view.regions].sum()),
        "bad_rows": len(view.faults()),
        "collected": [f"{end.astype('datetime64[s]')}Z" for end in (times.min(), times.max())]
        if len(times)
        else None,
        "instruments": sorted({name for part in known for name in part["instrument"]} - {""}),
        "groups": groups,
        "fields": described,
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
