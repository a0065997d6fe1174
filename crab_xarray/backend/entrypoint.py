"""The entry point. xarray loads it to open any file at all, so it imports almost nothing."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class CrabBackendEntrypoint(BackendEntrypoint):
    """Open CRAB files with ``engine="crab"``. docs/opening.md describes the arguments."""

    description = "Open CRAB data and annotation files (Parquet) as lazy arrays with masks"
    supports_groups = True

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        try:
            if isinstance(filename_or_obj, str | os.PathLike):
                path = os.fspath(filename_or_obj)
                if "://" in path:  # other engines' URLs must not cost a request
                    if not path.split("?")[0].lower().endswith((".parquet", ".parq", ".pq", ".crab")):
                        return False
                else:
                    with open(os.path.expanduser(path), "rb") as handle:
                        if handle.read(4) != b"PAR1":
                            return False
            elif not hasattr(filename_or_obj, "read"):
                return False
            from crab_xarray.storage.crabfile import is_crab

            return is_crab(filename_or_obj)
        except (OSError, ValueError, TypeError, AttributeError, ImportError):
            return False

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        annotations: Any = None,
        udt: Any = None,
        sample: Any = None,
        collected: tuple[Any, Any] | None = None,
        where: Mapping[str, Any] | None = None,
        sha256: Any = None,
        group: str | None = None,
        as_of: Any = None,
        shape: Mapping[str, int] | None = None,
        fit: str = "pad",
        ragged: bool = False,
        timeline: bool = False,
        mask_and_scale: bool = True,
        log_scale: str = "first_gap",
        verify: bool | None = None,
        allow_uris: Sequence[str] | bool | None = None,
        storage_options: Mapping[str, Any] | None = None,
        decode_times: Any = None,
        decode_timedelta: Any = None,
        use_cftime: Any = None,
        concat_characters: Any = None,
        decode_coords: Any = None,
    ) -> xr.Dataset:
        options = {name: value for name, value in locals().items() if name not in ("self", "filename_or_obj")}
        from crab_xarray.backend import callers, opening, shims

        (dataset,) = opening.open_groups(
            callers.whole_source(filename_or_obj), tree=False, **options
        ).values()
        if callers.opening_dataarray() and len(dataset.data_vars) > 1:
            close = shims.closer_of(dataset)
            dataset = dataset.drop_vars(list(dataset.data_vars)[1:])
            dataset.set_close(close)
        return callers.allow_chunks(dataset)

    def open_groups_as_dict(self, filename_or_obj: Any, **options: Any) -> dict[str, xr.Dataset]:
        from crab_xarray.backend import callers, opening

        found = opening.open_groups(filename_or_obj, tree=True, **options)
        groups = {name: callers.allow_chunks(dataset) for name, dataset in found.items()}
        if (options.get("group") or "").strip("/"):
            return {"/": next(iter(groups.values()))}
        return {"/": xr.Dataset(), **{f"/{name}": dataset for name, dataset in groups.items()}}

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        from crab_xarray.backend.shims import closer_of

        groups = self.open_groups_as_dict(filename_or_obj, **options)
        tree = xr.DataTree.from_dict(groups)
        for path, dataset in groups.items():
            tree[path].set_close(closer_of(dataset))
        return tree
