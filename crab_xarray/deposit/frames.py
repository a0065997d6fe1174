"""Dask DataFrames with one task for each partition."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from crab_xarray.deposit.partition import Partition, fingerprint
from crab_xarray.deposit.planning import Selected
from crab_xarray.deposit.search import Query

if TYPE_CHECKING:
    from crab_xarray.deposit.core import Deposit


@dataclass(frozen=True, repr=False)
class Job:
    """A task's partition. Unlike a `Deposit`, it keeps nothing that the task loads, so a graph stays small."""

    partition: Partition
    queries: tuple[Query, ...]

    def __dask_tokenize__(self) -> str:
        return fingerprint(self.partition.token, self.queries)


def from_jobs(run: Callable[..., Any], parts: Sequence[Selected], meta: Any, label: str, *args: Any) -> Any:
    import dask
    import dask.dataframe as dd

    # Dask would turn every column of objects into text, tuples and numbers too.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(run, [Job(*part) for part in parts], args=args, meta=meta, label=label)


def _apply(job: Job, make: type[Deposit], func: Callable[[Deposit], Any]) -> Any:
    result = func(make(job.partition, job.queries))
    if not isinstance(result, pd.DataFrame | pd.Series):
        raise TypeError(f"map_partitions needs a DataFrame or a Series, not {type(result).__name__}")
    return result


def _try(job: Job, make: type[Deposit], func: Callable[[Deposit], Any]) -> Any:
    return _apply(job, make, func).iloc[:0].copy()


def map_partitions(
    parts: Sequence[Selected], make: type[Deposit], func: Callable[[Deposit], Any], meta: Any
) -> Any:
    if meta is None:
        import dask

        # As a task, so that a cluster's client loads no catalogue.
        meta = dask.delayed(_try)(dask.delayed(Job(*parts[0]), traverse=False), make, func).compute()
    return from_jobs(_apply, parts, meta, "crab-partition", make, func)
