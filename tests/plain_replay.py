"""The replay rules, one row at a time."""

from fractions import Fraction

from helpers import NULL


def place(row):
    ends = [Fraction(bound, row["origin_extents"][i // 2]) for i, bound in enumerate(row["extents"])]
    while ends[-2:] == [0, 1]:
        del ends[-2:]
    return row["udt"], tuple(ends)


def in_order(rows):
    names = sorted({name for row in rows for name in row if "field_" in name})

    def key(row):
        head = (
            row["last_modified"],
            bool(row["discard_in_favour"]),
            row["annotator"] is not None,
            row["uuid"],
        )
        box = (
            len(row["origin_extents"]),
            *map(tuple, (row["extents"][::2], row["extents"][1::2], row["origin_extents"])),
        )
        values = [
            row[name] or None for name in ("udt", "annotator", "annotation_software", "discard_in_favour")
        ]
        values += [row.get(name) for name in names]
        return head, box, tuple((value is not None, value) for value in values)

    return list({key(row): row for row in sorted(rows, key=key)}.values())


def replay(rows):
    """Give each live box its fields, and whether a move is pending."""
    rows, regions, pending = in_order(rows), {}, set()
    for step, row in enumerate(rows):
        here, favour = place(row), row["discard_in_favour"]
        regions.setdefault(here, []).append(step)
        if favour == NULL:
            del regions[here]
        elif favour:
            named = [other for other in rows if other["uuid"] == favour]
            named = [other for other in named if other["udt"] == row["udt"]] or named
            if named:
                moved = regions.pop(here)
                regions.setdefault(place(named[0]), []).extend(moved)
            else:
                pending.add(step)
    outcome = {}
    for box, steps in regions.items():
        fields = {}
        for row in (rows[step] for step in sorted(steps)):
            fields |= {
                name[6:]: value
                for name, value in row.items()
                if name.startswith("field_") and value is not None
            }
            fields = {name: value for name, value in fields.items() if not row.get(f"discard_field_{name}")}
        outcome[box] = (fields, bool(pending & set(steps)))
    return outcome
