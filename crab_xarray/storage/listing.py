"""Walking folders and matching patterns.

fsspec's ``find`` and ``glob``, and Python's ``glob``, pass over a folder that fails to list. Here it is an
error: an annotation file that goes missing brings back the labels that it superseded.
"""

from __future__ import annotations

import fnmatch
import os
import re
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

from crab_xarray.errors import StorageError, naming
from crab_xarray.storage.remote import Info, Store
from crab_xarray.storage.web import WebStore

_BOOKKEEPING = ("_metadata", "_common_metadata", "_temporary", "__MACOSX")
_DEEPEST = 40  # on a server, a link to a folder's own parent makes the tree endless


def names_below(store: Store | None, root: str, path: str) -> list[str]:
    """Split the part of a path that lies below a folder."""
    rest = path[len(root) :]
    if isinstance(store, WebStore):
        return [unquote(name) for name in rest.partition("?")[0].split("/") if name]
    return [name for name in re.split("/" if store or os.sep == "/" else r"[/\\]", rest) if name]


def _shown(names: Sequence[str]) -> bool:
    return not any(name.startswith(".") or name in _BOOKKEEPING for name in names)


def children(store: Store | None, path: str, top: bool = True) -> dict[str, Info]:
    """List one folder."""
    if store:
        return store.children(path, top)
    with naming(path), os.scandir(path) as entries:
        return {entry.path: {"type": "directory" if _is_folder(entry) else "file"} for entry in entries}


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError as error:
        if isinstance(error, PermissionError):
            raise
        return False  # a link that leads to itself


def _fit(names: Sequence[str], pattern: Sequence[str]) -> bool | None:
    """Tell whether a path matches, or lies in a folder that does; None if only something below it may."""
    if not pattern:
        return True
    if pattern[0] == "**":
        fits = (_fit(names[skipped:], pattern[1:]) for skipped in range(len(names) + 1))
        return any(fits) or None
    if not names:
        return None
    return fnmatch.fnmatchcase(names[0], pattern[0]) and _fit(names[1:], pattern[1:])


def files(store: Store | None, root: str, pattern: Sequence[str] = ()) -> dict[str, Info]:
    """List the files under a folder, in order, leaving out hidden ones and any that a pattern excludes.

    A pattern has a part for each level. A folder that matches is taken whole, and one that cannot is not listed.
    """
    seen: set[str] = set()

    def walk(folder: str, depth: int, whole: bool) -> Iterator[tuple[str, Info]]:
        if store is None:
            if (real := os.path.realpath(folder)) in seen:
                return
            seen.add(real)
        elif depth > _DEEPEST:
            raise StorageError(f"{store.label(root)}: its folders are nested more than {_DEEPEST} deep")
        flat = store is not None and store.holds_objects and (whole or "**" in pattern[: depth + 1])
        listing = store.objects(folder) if store and flat else children(store, folder, not depth)
        # Links go last, so that a folder with two names is found under its own.
        for path in sorted(listing, key=lambda path: (store is None and os.path.islink(path), path)):
            info, names = listing[path], names_below(store, root, path)
            fit = bool(names) and _shown(names) and (whole or _fit(names, pattern))
            if store and fit is not False:
                path, info = store.followed(path, info)
            if info.get("type") == "directory":
                if fit is not False and not flat:
                    yield from walk(path, depth + 1, bool(fit))
            elif fit and not path.endswith("/"):
                yield path, info
        if store is None and not whole:
            seen.remove(real)  # under another name, other files in it may match

    return dict(sorted(walk(root, 0, not pattern), key=lambda item: item[0]))
