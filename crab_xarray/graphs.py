"""The one way in which this package builds a Dask graph."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any


class Task:
    """``run(*inputs, *prepare(*arguments))``, whose arguments Dask neither searches for keys nor hashes.

    ``prepare`` cuts the task's own share from what all tasks hold. It runs only when the task is run or
    pickled, so a graph is cheap to build and a worker receives just that share.
    """

    __slots__ = ("arguments", "prepare", "run")

    def __init__(self, run: Callable[..., Any], prepare: Callable[..., Any] | None, *arguments: Any) -> None:
        self.run, self.prepare, self.arguments = run, prepare, arguments

    def _own(self) -> Sequence[Any]:
        return self.prepare(*self.arguments) if self.prepare else self.arguments

    def __call__(self, *inputs: Any) -> Any:
        return self.run(*inputs, *self._own())

    def __reduce__(self) -> tuple[Any, ...]:
        return Task, (self.run, None, *self._own())


def blocks(
    kind: str, content: Any, chunks: Any, meta: Any, run: Callable[..., Any], prepare: Callable[..., Any]
) -> Any:
    """Make a Dask array whose blocks are ``run(*prepare(*slices))``.

    ``content`` must hold all that decides the values: arrays with equal content share their tasks.
    """
    import dask.array as da
    from dask.base import tokenize

    name = f"crab-{kind}-{tokenize(content, chunks)}"
    edges = [[0, *itertools.accumulate(sizes)] for sizes in chunks]
    slices = itertools.product(*(list(map(slice, ends, ends[1:])) for ends in edges))
    places = itertools.product(*(range(len(sizes)) for sizes in chunks))
    graph = {(name, *place): (Task(run, prepare, *own),) for place, own in zip(places, slices, strict=True)}
    return da.Array(graph, name, chunks, meta=meta)


def mapped(
    kind: str,
    content: Any,
    data: Any,
    chunks: Sequence[tuple[int, ...]],
    meta: Any,
    run: Callable[..., Any],
    prepare: Callable[..., Any],
    new_axis: int | None = None,
) -> Any:
    """Make a Dask array whose blocks are ``run(block, *prepare(*place))``, for each block of ``data``.

    A task waits for nothing but its block, which is therefore freed at once, in whatever order Dask works.
    ``chunks`` are those of the result, in which ``new_axis`` has just one.
    """
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    name, layer = f"crab-{kind}-{tokenize(content, data.name, chunks)}", {}
    for place in itertools.product(*map(range, data.numblocks)):
        own = place if new_axis is None else (*place[:new_axis], 0, *place[new_axis:])
        layer[name, *own] = (Task(run, prepare, *place), (data.name, *place))
    return da.Array(HighLevelGraph.from_collections(name, layer, [data]), name, chunks, meta=meta)
