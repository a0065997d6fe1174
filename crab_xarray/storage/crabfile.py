"""Telling CRAB files apart, from other files and from each other."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from crab_xarray.errors import InvalidError, MissingFileError, SkippedFileWarning, naming, quoted, warn
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, LIST_KEYS
from crab_xarray.model.layout import SUFFIXES
from crab_xarray.model.udt import split_footer_list
from crab_xarray.storage.parquet import Footer, NotParquet, read_footer
from crab_xarray.storage.sources import Candidate, InOrder, Location, StorageOptions, concurrently, expand

_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq", ".crab")
# Columns that a file must have; a tuple means any one of them.
_REQUIRED = {
    DATA_TYPE: [("udt", "udt_bin"), ("extents",), ("data", "data_uri"), ("numerical_format",)],
    ANNOTATION_TYPE: [("udt", "udt_bin"), ("extents",), ("origin_extents",), ("uuid",), ("last_modified",)],
}


@dataclass(frozen=True, eq=False)
class CrabFile:
    """A data file or an annotation file."""

    footer: Footer
    kind: str
    place: Location | None
    root: Location | None

    @property
    def label(self) -> str:
        return self.footer.file.label

    @property
    def row_groups(self) -> list[int]:
        metadata = self.footer.metadata
        return [group for group in range(metadata.num_row_groups) if metadata.row_group(group).num_rows]

    @cached_property
    def samples(self) -> frozenset[bytes] | None:
        """The compact UDTs that the footer lists, or None if it has no usable list."""
        return split_footer_list(self.footer.keys.get(LIST_KEYS[self.kind].encode(), b"")) or None


def kind_of(footer: Footer) -> str | None:
    """Give the kind of CRAB file, by footer and else by columns."""
    declared = footer.keys.get(b"data_type", b"").decode(errors="replace").strip().upper()
    if declared.startswith("CRAB_"):
        return declared
    names = set(footer.leaves)
    if not names & {"udt", "udt_bin"}:
        return None
    if names & {"origin_extents", "annotation_software", "discard_in_favour"}:
        return ANNOTATION_TYPE
    return DATA_TYPE if names & {"data", "data_uri"} else None


def _check(footer: Footer, kind: str) -> None:
    if kind not in _REQUIRED:
        raise InvalidError(
            f"data_type is {quoted(kind)}; this version reads {DATA_TYPE} and {ANNOTATION_TYPE}, "
            "so a newer crab_xarray may be needed"
        )
    footer.refuse_encrypted()
    for choices in _REQUIRED[kind]:
        # Early writers kept the numerical format in the footer.
        if not any(name in footer.leaves or name.encode() in footer.keys for name in choices):
            raise InvalidError(f"column {' or '.join(choices)} is missing")


def _inspect(candidate: Candidate) -> CrabFile | None:
    suffix = os.path.splitext(candidate.name)[1].lower()
    expected = candidate.explicit or suffix in _PARQUET_SUFFIXES
    if not expected and suffix in SUFFIXES:
        return None
    try:
        file = candidate.open()
        with naming(file.label):
            footer = read_footer(file)
    except (NotParquet, MissingFileError):
        if expected:
            raise
        place = candidate.place
        # Such a link may stand for a folder on a disk that is not mounted.
        if place and not (place.store or suffix or os.path.exists(place.path)):
            warn(SkippedFileWarning, f"{place.label}: is a link that leads nowhere, and was passed over")
        return None
    with naming(file.label):
        if (kind := kind_of(footer)) is not None:
            _check(footer, kind)
            return CrabFile(footer, kind, candidate.place, candidate.root)
        if candidate.explicit:
            raise InvalidError("it is Parquet but not CRAB: it has no CRAB data_type key and no CRAB columns")
    return None


def find_files(source: Any, options: StorageOptions) -> list[CrabFile]:
    """Read the footers of a source's CRAB files, and give them in order of path, or as `InOrder` lists them."""
    items = source if isinstance(source, InOrder) else [source]
    listed = [(rank, candidate) for rank, item in enumerate(items) for candidate in expand(item, options)]
    candidates = [candidate for _, candidate in listed]
    remote = any(candidate.place and candidate.place.store for candidate in candidates)
    files = zip(listed, concurrently(_inspect, candidates, remote), strict=True)
    found = {file.footer.file.key: (rank, file) for (rank, _), file in files if file}
    if not found:
        name = Location.of(source, options).label if isinstance(source, str | os.PathLike) else "the source"
        raise MissingFileError(f"{name}: holds no CRAB file")
    return [file for _, file in sorted(found.values(), key=lambda item: (item[0], item[1].label))]


def is_crab(source: Any) -> bool:
    """Tell whether a source is one CRAB file, of this version or any other."""
    candidate = next(expand(source, None), None)
    return candidate is not None and candidate.explicit and kind_of(read_footer(candidate.open())) is not None
