"""From the arguments of `open_deposit` to the files of a deposit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from crab_xarray.deposit.contents import Source
from crab_xarray.errors import InvalidError
from crab_xarray.model.columns import ANNOTATION_TYPE, DATA_TYPE, parse_time
from crab_xarray.storage.crabfile import find_files
from crab_xarray.storage.uris import parse_allowed


def find_source(
    source: Any,
    annotations: Any,
    as_of: Any,
    verify: bool,
    allow_uris: Sequence[str] | bool | None,
    storage_options: Mapping[str, Any] | None,
) -> Source:
    files = find_files(source, storage_options)
    if annotations is False:
        files = [file for file in files if file.kind == DATA_TYPE]
        if not files:
            raise InvalidError(
                "the source holds only annotation files, and annotations=False leaves them out"
            )
    elif (
        annotations is not None
        and annotations is not True
        and not (isinstance(annotations, list) and not annotations)
    ):
        found = find_files(annotations, storage_options)
        if not (more := [file for file in found if file.kind == ANNOTATION_TYPE]):
            raise InvalidError(f"{found[0].label}: is a data file, not an annotation file")
        logs = {file.footer.file.key: file for file in more + files if file.kind == ANNOTATION_TYPE}
        files = [file for file in files if file.kind == DATA_TYPE]
        files += sorted(logs.values(), key=lambda file: file.label)
    moment = None if as_of is None else parse_time(as_of)
    return Source(tuple(files), moment, bool(verify), parse_allowed(allow_uris))
