"""Which entries can share a stack, and what each stack is called."""

from __future__ import annotations

import binascii
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crab_xarray.annotations import fields
from crab_xarray.deposit import tables
from crab_xarray.deposit.capacity import release_memory
from crab_xarray.deposit.contents import View
from crab_xarray.deposit.kinds import Kind, stated_kinds
from crab_xarray.deposit.partition import PartitionSource
from crab_xarray.deposit.placing import EntryBoxes, extents_of, place
from crab_xarray.deposit.search import as_udts
from crab_xarray.errors import InvalidError, QueryWarning, UnknownError, quoted, warn
from crab_xarray.model import columnar
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, valid
from crab_xarray.model.domain import unique_names
from crab_xarray.model.layout import Layout, parse_axes


class Group:
    """Entries that stack: they share ``dims``, and each is there once.

    Those known only from annotations have no ``data_rows``.
    """

    def __init__(
        self, view: View, ids: np.ndarray, rows: np.ndarray | None, extents: np.ndarray, dims: tuple[str, ...]
    ) -> None:
        self._view, self._ids, self._rows, self.extents, self.dims = view, ids, rows, extents, dims
        source = view.contents.source
        self.data_rows = None if rows is None else view.contents.catalogue.data_rows.take(rows)
        self.members = (ids if rows is None else rows).tobytes()
        self.label, self.field_names = source.label, source.field_names
        self.has_log = bool(source.of_kind(ANNOTATION_TYPE))

    @classmethod
    def of_rows(cls, view: View, rows: np.ndarray) -> Group:
        data_rows, sound = view.contents.catalogue.data_rows, rows if len(rows) else view.contents.usable
        dims = data_rows.layout_of(sound[0]).dims if len(sound) else ()
        return cls(view, view.contents.entry_id[rows], rows, data_rows.extents[rows, : len(dims)], dims)

    def __len__(self) -> int:
        return len(self.extents)

    def detach(self) -> None:
        """Take all that the methods need from the catalogue and the log, so that those can be freed."""
        for name in ("_boxes", "_identity", "_extras", "_derivations", "_entry_values", "_region_values"):
            getattr(self, name)
            release_memory(len(self._view.contents.entry_ids))
        del self._view, self._rows, self._ids

    def identity(self) -> dict[str, np.ndarray]:
        return self._identity.columns()

    def extras(self) -> tuple[list[dict[str, Any]], np.ndarray]:
        """Give the distinct ``x_xarray`` cells, and which of them each entry has."""
        return self._extras

    def derivations(self) -> bytes:
        """Give, for each derived entry, its SHA-256 and then that of the rendition it was made from."""
        return self._derivations

    def boxes(self) -> EntryBoxes:
        return self._boxes

    @cached_property
    def _identity(self) -> tables.Identity:
        return tables.Identity(self._view.contents, self._ids, self._rows)

    @cached_property
    def _entry_values(self) -> dict[str, pa.Array | None]:
        return tables.entry_values(self._view, self._ids)

    @cached_property
    def _region_values(self) -> dict[str, pa.Array]:
        return dict(self._view.contents.replay.fields)

    @cached_property
    def _extras(self) -> tuple[list[dict[str, Any]], np.ndarray]:
        catalogue = self._view.contents.catalogue
        numbers = catalogue.extra[[] if self._rows is None else self._rows]
        present = np.bincount(numbers) > 0
        return [catalogue.extras[n] for n in np.flatnonzero(present)], (np.cumsum(present) - 1)[numbers]

    @cached_property
    def _derivations(self) -> bytes:
        catalogue = self._view.contents.catalogue
        if self._rows is None or not len(rows := self._rows[valid(catalogue.derived_from)[self._rows]]):
            return b""
        parents = catalogue.derived_from.take(rows)
        parents = pc.if_else(pc.match_substring_regex(parents, "^[0-9a-f]{64}$"), parents, "0" * 64)
        digests = np.frombuffer(binascii.unhexlify(columnar.byte_matrix(parents, 64).tobytes()), np.uint8)
        own = columnar.byte_matrix(catalogue.data_rows.sha256.take(rows), 32)
        return np.hstack([own, digests.reshape(-1, 32)]).tobytes()

    @cached_property
    def _boxes(self) -> EntryBoxes:
        return place(self._view, self._ids, self.extents, np.full(len(self), len(self.dims)))

    def entry_fields(self, taken: Collection[str]) -> dict[str, np.ndarray]:
        return tables.entry_fields(self._entry_values, taken)

    def region_fields(
        self, boxes: EntryBoxes, taken: Collection[str]
    ) -> tuple[dict[str, np.ndarray], list[str]]:
        """Give the coordinates ``region_<field>``, and name those in which numbers became text."""
        found = tables.region_fields(self._region_values, boxes.regions, taken)
        pairs = zip(found.items(), self._region_values.values(), strict=True)
        return found, [name for (name, v), array in pairs if v.dtype == object and fields.is_spelt_out(array)]


def stacking(layout: Layout) -> Hashable:
    axes = tuple(
        (axis.name, axis.domain.kind, None if axis.measured else axis.values_json) for axis in layout.axes
    )
    return axes, layout.dtype, layout.value_domain, layout.packing


def beside_original(view: View) -> np.ndarray:
    """Tell which of the selected rows are derived renditions of an entry whose original is selected too."""
    contents = view.contents
    derived = contents.generation[view.rows] > 0
    if not derived.any():
        return derived
    return derived & (contents.generation[view.default_row[contents.entry_id[view.rows]]] == 0)


def group_rows(view: View) -> dict[str, np.ndarray]:
    """Give the data rows of each group, by name. Each further rendition goes to a further group.

    Derived renditions come last and apart, so that they change no original's group, nor its name.
    """
    data_rows = view.contents.catalogue.data_rows
    numbers: dict[Hashable, int] = {}
    kinds = np.array(
        [numbers.setdefault(stacking(layout), len(numbers)) for layout in data_rows.layouts], np.int64
    )
    derived = beside_original(view)
    kind = kinds[data_rows.layout[view.rows]] * 2 + derived
    rank = view.ranks(kind)
    group = columnar.group([kind, rank])
    order = np.lexsort([group, rank, derived]) if group.any() else np.arange(len(group))
    members = [view.rows[order[run]] for run in columnar.runs(group[order])]
    layouts = [data_rows.layout_of(rows[0]) for rows in members]
    names = unique_names(Kind.of(layout).stem for layout in layouts)
    return dict(zip(names, members, strict=True))


def _without_data(view: View) -> dict[str, Group]:
    """Group the entries that only annotations tell of, by their number of axes."""
    ids = view.entry_ids[np.isin(view.entry_ids, view.contents.replay.region_entry_id[view.regions])]
    (extents, ndim), groups = extents_of(view, ids), {}
    for count in np.unique(ndim).tolist():
        dims, own = tuple(axis.name for axis in parse_axes(None, count)), ndim == count
        groups["_".join(dims) or "scalar"] = Group(view, ids[own], None, extents[own, :count], dims)
    return groups


def pick_renditions(view: View, rows: np.ndarray, sha256: Any) -> np.ndarray:
    """Keep the rows that have one of these hashes."""
    source = view.contents.source
    try:
        wanted = [
            item if isinstance(item, bytes) else bytes.fromhex(item.removeprefix("0x"))
            for item in as_udts(sha256)[0]
        ]
    except ValueError:
        raise InvalidError(f"{quoted(sha256)} is not a SHA-256 digest in hex or bytes") from None
    digests = view.contents.catalogue.data_rows.sha256.take(rows)
    if missing := set(wanted) - set(digests.filter(marks := fields.matches(digests, wanted)).to_pylist()):
        some = ", ".join(columnar.hex_text(digests[:4], 32).drop_null().to_pylist())
        raise UnknownError(
            f"{source.label}: no selected entry has SHA-256 {min(missing).hex()}; some that do exist: {some}"
        )
    return rows[marks]


def _narrowed(view: View, rows: np.ndarray) -> View:
    entry_ids = view.entry_ids[np.isin(view.entry_ids, view.contents.entry_id[rows])]
    return replace(view, rows=rows).keep(entry_ids)


def listing(groups: Mapping[str, Group]) -> str:
    shown = [f"{name} ({len(group):,})" for name, group in list(groups.items())[:20]]
    return ", ".join(shown) + (", ..." if len(groups) > 20 else "")


def _absent(view: View, name: str | None) -> Group | None:
    """Give a group without entries, if an empty selection or a partition lacks one that its deposit has.

    Without a name, any will do.
    """
    source, catalogue = view.contents.source, view.contents.catalogue
    if len(view.rows) and not isinstance(source, PartitionSource):
        return None
    kinds = [Kind.of(catalogue.data_rows.layouts[i]) for i in np.unique(catalogue.data_rows.layout)]
    kinds += source.partition.kinds if isinstance(source, PartitionSource) else ()
    for kind in [*kinds, *stated_kinds(source)]:
        if name in (kind.stem, None):
            none = np.zeros(0, np.int64)
            group = Group(view, none, none, np.zeros((0, len(kind.dims)), np.int64), kind.dims)
            group.data_rows = replace(catalogue.data_rows.take(none), extents=group.extents)
            return group
    return None


def _warn_if_renamed(view: View, name: str, row: int) -> None:
    """Warn if a partition gives a group the name that the whole deposit gives to another kind of entry."""
    if isinstance(source := view.contents.source, PartitionSource):
        own = Kind.of(view.contents.catalogue.data_rows.layout_of(row))
        known = source.partition.kinds
        meant = dict(zip(unique_names(kind.stem for kind in known), known, strict=True)).get(name, own)
        if meant != own:
            warn(
                QueryWarning,
                f"{source.label}: in this partition, group {quoted(name)} has {own.meaning}, but in the whole "
                f"deposit it has {meant.meaning}. Groups are numbered among the entries at hand, so choose "
                "entries by the columns of part.entries, and open them with udt=",
            )


def choose(view: View, named: bool, sha256: Any, group: str | None, tree: bool) -> dict[str, Group]:
    """Choose what to open. ``named`` is true when the caller listed UDTs."""
    source, selection = view.contents.source, view
    lost = view.entry_ids[view.default_row[view.entry_ids] < 0]
    if named:
        for entry_id in lost:
            if len(view.rows) or isinstance(view.explain_absence(entry_id), InvalidError):
                raise view.explain_absence(entry_id)
    elif not len(view.rows) and (bad := [fault for fault in view.faults() if fault.kind == DATA_TYPE]):
        raise view.explain_absence(bad[0].entry_id)
    if sha256 is not None:
        chosen = pick_renditions(view, view.rows, sha256)
        # Entries that were asked for by name stay, as their default rendition.
        others = view.rows[~np.isin(view.contents.entry_id[view.rows], view.contents.entry_id[chosen])]
        view = _narrowed(view, view.rows[np.isin(view.rows, np.r_[chosen, others] if named else chosen)])
    if named and group is None and not tree and len(view.rows):
        view = _narrowed(view, view.default_rows)
    elif group is None and not tree and sha256 is None and view.contents.generation.any():
        # Derived renditions open by their group or hash, or where an entry has no other.
        default = view.default_row[view.contents.entry_id[view.rows]] == view.rows
        view = _narrowed(view, view.rows[default | (view.contents.generation[view.rows] == 0)])
    members = group_rows(view)
    groups = {name: Group.of_rows(view, rows) for name, rows in members.items()}
    if not groups and (named or not source.of_kind(DATA_TYPE)):
        groups = _without_data(view)
    if group is not None and (name := group.strip("/")):
        if name in members:
            _warn_if_renamed(view, name, members[name][0])
        elif name not in groups and (empty := _absent(view, name)) is not None:
            return {name: empty}
        if name not in groups:
            raise UnknownError(
                f"{source.label}: no group is named {quoted(group)}; the groups are {listing(groups)}"
            )
        groups = {name: groups[name]}
    if not tree and len(groups) > 1:
        raise InvalidError(
            f"{source.label}: its entries form {len(groups)} groups that cannot share one array: {listing(groups)}. Open "
            f'one with xr.open_dataset(source, engine="crab", group="{next(iter(groups))}"), one entry with '
            'udt=..., or all with xr.open_datatree(source, engine="crab")'
        )
    if not tree and members:
        opened = members[next(iter(groups))]
        selection.warn_if_arbitrary(opened if sha256 is None else np.setdiff1d(opened, chosen))
    if not (groups or tree or len(view.contents.usable)) and isinstance(source, PartitionSource):
        groups = {} if (empty := _absent(view, None)) is None else {"": empty}
    return groups or ({} if tree else {"": Group.of_rows(view, view.rows)})
