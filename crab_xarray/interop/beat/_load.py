"""Reading and resolving declarations."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.interop._common import inside
from crab_xarray.interop.beat._declaration import SIMPLE_TYPES, Declaration
from crab_xarray.model.limits import MAX_NESTING, load_json
from crab_xarray.storage.sources import Location

FIELD_NAME = re.compile(r"[a-zA-Z_][a-zA-Z0-9_-]*")
_REFERENCE = re.compile(r"[a-zA-Z_][a-zA-Z0-9_-]*/[a-zA-Z0-9_-]+/[0-9]+")
MAX_RANK = 5
_MOST_FIELDS = 100_000  # references can double the fields at each level


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise InvalidError(f"field {key}: it is declared twice")
        members[key] = value
    return members


class Resolver:
    """Loads the declarations under one prefix, with those that they refer to."""

    def __init__(self, prefix: Location, allow_uris: Any = None) -> None:
        self._prefix, self._allowed = prefix, allow_uris
        self._documents: dict[str, Any] = {}
        self._chain: list[str] = []
        self._count = 0

    def _refusal(self, path: str, rule: str) -> InvalidError:
        return InvalidError(
            f"{self._prefix.label}: {' -> '.join(self._chain)}: {f'field {path}: ' if path else ''}{rule}"
        )

    def document(self, name: str) -> Any:
        digest = hashlib.sha256(name.partition("/")[0].encode()).hexdigest()
        for folder in (
            () if name in self._documents else (f"dataformats/{digest[:2]}/{digest[2:4]}", "dataformats")
        ):
            try:
                content = inside(self._prefix, f"{folder}/{name}.json", self._allowed).read()
                self._documents[name] = load_json(content, "it", object_pairs_hook=_no_repeats)
                break
            except FileNotFoundError:
                continue
            except InvalidError as error:
                raise self._refusal("", str(error)) from None
        return self._documents.get(name)

    def reference(self, name: Any, path: str, depth: int) -> dict[str, Any]:
        if not isinstance(name, str) or not _REFERENCE.fullmatch(name):
            raise self._refusal(
                path, f"{quoted(name)} is neither a simple type nor a name like user/format/1"
            )
        if name in self._chain:
            raise self._refusal(path, f"it refers to {name} in a cycle")
        self._chain.append(name)
        if (document := self.document(name)) is None:
            raise self._refusal(path, f"the format {name} does not exist")
        fields = self.members(document, path, depth + 1)
        self._chain.pop()
        return fields

    def members(self, document: Any, path: str, depth: int) -> dict[str, Any]:
        if not isinstance(document, dict):
            raise self._refusal(path, "a declaration must be a JSON object")
        if depth > MAX_NESTING:
            raise self._refusal(path, f"declarations are nested more than {MAX_NESTING} deep")
        prefix = f"{path}." if path else ""
        fields = (
            self.reference(document["#extends"], f"{prefix}#extends", depth) if "#extends" in document else {}
        )
        for name, kind in document.items():
            if name == "#description" and (not isinstance(kind, str) or len(kind) > 100):
                raise self._refusal(prefix + name, "it must be text of at most 100 characters")
            if name == "#schema_version" and (type(kind) is not int or kind != 1):
                raise self._refusal(prefix + name, "it must be 1")
            if name in ("#description", "#schema_version", "#extends"):
                continue
            if not FIELD_NAME.fullmatch(name):
                raise self._refusal(
                    prefix + name, "a name is a letter or _, and then letters, digits, _ or -"
                )
            if name in fields:
                raise self._refusal(
                    prefix + name, f"it is also in the extended format {document['#extends']}"
                )
            fields[name] = self._type(kind, prefix + name, depth)
        return fields

    def _type(self, kind: Any, path: str, depth: int) -> Any:
        self._count += 1
        if self._count > _MOST_FIELDS:
            raise self._refusal(path, f"the format expands to over {_MOST_FIELDS:,} fields")
        if isinstance(kind, dict):
            return self.members(kind, path, depth + 1)
        if not isinstance(kind, list):
            return kind if kind in SIMPLE_TYPES else self.reference(kind, path, depth)
        if not 1 <= len(kind) - 1 <= MAX_RANK or not all(type(extent) is int for extent in kind[:-1]):
            raise self._refusal(path, f"an array is 1 to {MAX_RANK} whole-number extents and then a type")
        if isinstance(kind[-1], list):
            raise self._refusal(path, "the elements of an array cannot be arrays")
        return [*kind[:-1], self._type(kind[-1], path, depth)]


def load(
    prefix: str | os.PathLike[str],
    name: str,
    allow_uris: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Declaration:
    """Load a declaration, and all that it refers to.

    Parameters
    ----------
    prefix : str or path
        The folder that holds ``dataformats/``.
    name : str
        Such as ``user/rectangle/1``.
    allow_uris : list of str, optional
        Prefixes outside the folder to which its symbolic links may lead.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    Declaration

    Raises
    ------
    ValueError
        If it is invalid, naming the field and the rule.
    """
    resolver = Resolver(Location.of(prefix, storage_options), allow_uris)
    return Declaration(name, resolver.reference(name, "", 0), resolver.document(name).get("#description", ""))
