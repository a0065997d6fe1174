"""The one warning of a conversion."""

from __future__ import annotations

from crab_xarray.errors import LossWarning, printable, warn

_SHOWN = 12


class Losses:
    """What a conversion could not carry, told in one `LossWarning` when its ``with`` block succeeds.

    Parameters
    ----------
    what : str
        Names the conversion, as the subject of a sentence.
    """

    def __init__(self, what: str = "") -> None:
        self._what = what
        self._notes: dict[str, tuple[int, str] | None] = {}

    def add(self, note: str) -> None:
        """Note a loss in a sentence of its own.

        Parameters
        ----------
        note : str
        """
        self._notes[note] = None

    def count(self, what: str, number: int, example: object) -> None:
        """Count things that were lost for one cause. Calls with the same words add up.

        Parameters
        ----------
        what : str
            The words after the number, such as ``"annotations match no entry"``.
        number : int
        example : object
            One of them.
        """
        if number:
            before, first = self._notes.get(what) or (0, printable(example, 160))
            self._notes[what] = before + int(number), first

    def update(self, other: Losses) -> None:
        """Take in the losses of work that was done elsewhere.

        Parameters
        ----------
        other : Losses
        """
        for what, counted in other._notes.items():
            if counted:
                self.count(what, *counted)
            else:
                self.add(what)

    @property
    def notes(self) -> list[str]:
        """list of str: The losses so far."""
        return [f"{n[0]:,} {what} (such as {n[1]})" if n else what for what, n in self._notes.items()]

    def __enter__(self) -> Losses:
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        if kind is None and (notes := self.notes):
            more = f"; and {len(notes) - _SHOWN:,} more" if len(notes) > _SHOWN else ""
            warn(LossWarning, f"{self._what} could not carry everything: {'; '.join(notes[:_SHOWN])}{more}")
