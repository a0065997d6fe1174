"""Limits on untrusted input, and the options that adjust some of them."""

from __future__ import annotations

import json
import os
import re
import sys
from contextlib import suppress
from typing import Any

from crab_xarray.errors import InvalidError, LimitError

MAX_AXES = 24
MAX_ENTRY_BYTES = 2**50
MAX_NESTING = 32
MAX_INDEXED_SAMPLES = 1_000_000
MAX_EXPANSION = 1_000_000  # declared bytes for each stored byte of media

_DEFAULTS = {
    "max_read_bytes": 8 * 2**30,
    "cache_bytes": 128 * 2**20,
    "spool_bytes": 4 * 2**30,
    "ffmpeg_timeout": 60,
    "retry_seconds": 60,
}
_chosen: dict[str, float] = {}


def _default(name: str) -> float:
    if name == "cache_bytes" and "distributed" in sys.modules:
        # A worker that is near its limit pauses until memory is freed, which a cache would never do.
        with suppress(ValueError, AttributeError):
            if limit := sys.modules["distributed"].get_worker().memory_manager.memory_limit:
                return min(_DEFAULTS[name], limit // 20)
    return _DEFAULTS[name]


def option(name: str) -> float:
    """Give an option's value: as set, else from the environment, else the default."""
    if name in _chosen:
        return _chosen[name]
    variable = f"CRAB_XARRAY_{name.upper()}"
    try:
        return float(os.environ.get(variable) or _default(name))
    except ValueError:
        raise ValueError(f"{variable} must be a number, not {os.environ[variable]!r}") from None


class set_options:
    """Set options for this process, for good or within a ``with`` block.

    Worker processes read the same options from environment variables such as
    ``CRAB_XARRAY_MAX_READ_BYTES``.

    Parameters
    ----------
    max_read_bytes : int, default 8 GiB
        The most that one read may allocate.
    cache_bytes : int, default 128 MiB
        Memory for decompressed Parquet pages; twice as much is for video frames. On a Dask worker the
        default is at most a twentieth of its memory limit.
    spool_bytes : int, default 4 GiB
        Temporary disk space for remote media that must be decoded from a local file.
    ffmpeg_timeout : float, default 60
        Seconds for which ``ffmpeg`` may be silent before it is stopped.
    retry_seconds : float, default 60
        How long a request keeps trying while a store is throttling it. With 0, nothing is tried again.
    """

    def __init__(self, **options: float) -> None:
        for name, value in options.items():
            if name not in _DEFAULTS:
                raise TypeError(f"unknown option {name!r}; the options are {', '.join(_DEFAULTS)}")
            if not (value > 0 or (value == 0 and name == "retry_seconds")):
                raise ValueError(f"{name} must be positive, not {value!r}")
        self._before = dict(_chosen)
        _chosen.update(options)

    def __enter__(self) -> None:
        return None

    def __exit__(self, *exception: object) -> None:
        _chosen.clear()
        _chosen.update(self._before)


def check_allocation(nbytes: float) -> None:
    """Refuse a read that is over ``max_read_bytes``."""
    if nbytes > (limit := option("max_read_bytes")):
        raise LimitError(
            f"this read needs {nbytes:,.0f} bytes, over the limit of {limit:,.0f}. Open with chunks={{}} to "
            "work in pieces, use shape= or Deposit.map to avoid padding, or raise the limit with "
            "crab_xarray.set_options(max_read_bytes=...)"
        )


_JSON_MARKS = re.compile(r'"(?:[^"\\]|\\.)*+"?|[\[\]{}]', re.DOTALL)


def load_json(text: str | bytes, what: str, **options: Any) -> Any:
    """Parse JSON whose nesting is within `MAX_NESTING`."""
    try:
        if isinstance(text, bytes):
            text = text.decode(json.detect_encoding(text))
        if text.count("[") + text.count("{") > MAX_NESTING:
            depth = 0
            for mark in _JSON_MARKS.finditer(text):
                depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(mark[0], 0)
                if depth > MAX_NESTING:
                    raise InvalidError(f"{what} is nested more than {MAX_NESTING} deep")
        return json.loads(text.removeprefix("\ufeff"), **options)
    except InvalidError:
        raise
    except ValueError as error:
        raise InvalidError(f"{what} is not JSON ({error})") from None
