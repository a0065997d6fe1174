"""The index on ``region``, which notices when the regions of different datasets are combined."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

from xarray.indexes import PandasIndex

from crab_xarray.backend.combining import ADVICE
from crab_xarray.backend.shims import SourcedIndex
from crab_xarray.errors import CombineWarning, warn


class _LikePandasIndex(type):
    """xarray aligns only indexes whose types compare equal, and ``measure()`` has an ordinary one."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is PandasIndex

    def __hash__(cls) -> int:
        return hash(PandasIndex)


class RegionIndex(SourcedIndex, metaclass=_LikePandasIndex):
    """Region numbers. They mean the same regions in two indexes only if ``source`` agrees."""

    def _from(self, index: Any) -> Any:
        if isinstance(index, RegionIndex):
            index.source = self.source
        return index

    def _check(self, other: Any) -> None:
        theirs = getattr(other, "source", None)
        if self.source and theirs and self.source != theirs:
            warn(
                CombineWarning,
                "datasets with different regions are being combined: their region numbers clash, regions may be "
                f"lost, and padding in 'mask' becomes NaN, which counts as true. To join them, {ADVICE}. To "
                "combine only their values, take ds.data from each",
            )

    def join(self, other: Any, how: str = "inner") -> Any:
        return self._from(super().join(other, how))

    def equals(self, other: Any, *, exclude: frozenset[Hashable] | None = None) -> bool:
        if exclude is not None:  # an alignment, and not a mere comparison
            self._check(other)
        return super().equals(other)

    @classmethod
    def concat(
        cls, indexes: Sequence[Self], dim: Hashable, positions: Iterable[Iterable[int]] | None = None
    ) -> Self:
        for other in indexes[1:]:
            indexes[0]._check(other)
        return indexes[0]._from(super().concat(indexes, dim, positions))
