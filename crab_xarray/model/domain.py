"""Domain types, and the axis names and coordinates that follow from them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np

from crab_xarray.errors import InvalidError, quoted

SPACE_KINDS = ("spatial", "angular")
BANDS = ("red", "green", "blue", "alpha")
RESERVED = frozenset(
    {"data", "mask", "labels", "entry", "collected", "sample", "instrument", "sha256", "region", "band"}
)

_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]{1,4})?"
_DOMAIN = re.compile(
    rf"(?P<kind>[^\W\d][\w-]*)(?: (?P<step>{_NUMBER})(?: ?(?P<unit>(?!log\b)[^\s\d.,+-]\S*))?)?"
    rf"(?: log ?(?P<base>{_NUMBER}))?",
    re.IGNORECASE,
)
_PREFIXES = {
    "a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "\u00b5": -6, "\u03bc": -6, "m": -3, "c": -2, "d": -1,
    "": 0, "da": 1, "h": 2, "k": 3, "M": 6, "G": 9, "T": 12,
}  # fmt: skip
_BASES = ("m", "s", "Hz", "rad", "rad/s", "V", "A", "K", "Pa", "W", "J", "N")
_UNITS = {prefix + base: (base, power) for prefix, power in _PREFIXES.items() for base in _BASES}
# For text whose case was lost, "m" is milli, except that "mhz" is far more often mega.
_FOLDED = {name.lower(): unit for name, unit in _UNITS.items() if unit[0] in _BASES[:4] and name[0] != "M"}
_FOLDED["mhz"] = ("Hz", 6)


def base_unit(unit: str) -> tuple[str, int]:
    """Split a unit into its unprefixed SI symbol and a power of ten; other units pass unchanged."""
    return _UNITS.get(unit) or _FOLDED.get(unit.lower()) or (unit, 0)


@dataclass(frozen=True)
class Scale:
    """The rule that gives each sample its coordinate.

    ``start`` and ``stride`` describe a slice of a longer axis, whose coordinates then stay equal to the
    last bit.
    """

    step: float | None = None
    base: float | None = None
    first_bin: bool = False
    start: int = 0
    stride: int = 1
    origin: float = 0
    product: bool = False  # always i * step, as NumPy's arange has it

    def at(self, positions: Any) -> np.ndarray:
        """Give the coordinates of sample positions."""
        i = np.asarray(positions, dtype=np.int64)
        if (self.start, self.stride) != (0, 1):
            i = self.start + self.stride * i
        r, b = self.step, self.base
        values: Any
        with np.errstate(over="ignore"):
            if r is None:
                values = i
            elif b is None:
                rate = None if self.product else whole_rate(r)
                values = i / rate if rate else i * r
            elif self.first_bin:
                values = r * np.power(b, i)
            elif b > 1:
                values = r * np.power(b, i) / (b - 1)
            else:
                values = r * (1 - np.power(b, i)) / (1 - b)
        return np.asarray(values + self.origin if self.origin else values)

    @property
    def increasing(self) -> bool:
        return (self.stride > 0) != (self.first_bin and self.base is not None and self.base < 1)


def whole_rate(step: float) -> float | None:
    """Give ``1 / step`` if that is a whole number within rounding."""
    rate = float(round(1 / step)) if step > 1e-300 else 0.0
    return rate if abs(rate * step - 1) < 1e-12 else None


@dataclass(frozen=True)
class Domain:
    """One parsed domain type, with its step in the base unit."""

    kind: str = ""
    step: float | None = None
    unit: str = ""
    base: float | None = None

    def __str__(self) -> str:
        words = [self.kind]
        if self.step is not None:
            words += [_number(self.step), self.unit]
        if self.base is not None:
            words += ["log", _number(self.base)]
        return " ".join(filter(None, words))


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _positive(text: str, power: int, what: str, source: str) -> float:
    # Decimal keeps "0.1 um" equal to "1e-7 m".
    value = float(Decimal(text).scaleb(power))
    if not 0 < value < math.inf:
        raise InvalidError(f"domain type {quoted(source)} has a bad {what}: it must be positive and finite")
    return value


@lru_cache(maxsize=4096)
def parse_domain(text: str) -> Domain:
    """Parse ``<kind> [<step> <unit>] [log <base>]``; blank text is an axis of no kind."""
    tidy = " ".join(text.split())
    if not tidy:
        return Domain()
    match = _DOMAIN.fullmatch(tidy) if len(tidy) <= 200 else None
    if not match or not tidy.isprintable():
        raise InvalidError(
            f"domain type {quoted(text)} has a bad step or form; expected '<kind> [<step> <unit>] [log <base>]'"
        )
    unit, power = base_unit(match["unit"] or "")
    step = _positive(match["step"], power, "step", text) if match["step"] else None
    base = _positive(match["base"], 0, "log base", text) if match["base"] else None
    base = None if base == 1 else base
    return Domain(match["kind"].lower(), 1.0 if base and step is None else step, unit, base)


def parse_value_domain(text: str | None) -> tuple[str, str]:
    """Give a value domain in a tidy spelling, and its unit as written: values are not rescaled."""
    words = (text or "").split() or ["magnitude"]
    words[0] = words[0].lower()
    if match := _DOMAIN.fullmatch(" ".join(words)[:200]):
        if match["step"]:
            words[1:] = [_number(float(match["step"])), match["unit"] or ""]
            words += ["log", match["base"]] if match["base"] else []
        return " ".join(filter(None, words)), match["unit"] or ""
    return " ".join(words), words[1] if len(words) == 2 else ""


def unique_names(wanted: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Number the names that repeat, from ``_2``."""
    used, names = set(taken), []
    for stem in wanted:
        name, count = stem, 1
        while name in used:
            count += 1
            name = f"{stem}_{count}"
        used.add(name)
        names.append(name)
    return names


def axis_names(kinds: Sequence[str]) -> list[str]:
    """Name the dimensions of an entry from the kinds of its axes."""
    count = sum(kind in SPACE_KINDS for kind in kinds)
    space = iter((["z"] * count + ["y", "x"])[-count:] if count else [])
    known = {"temporal": "time", "chromatic": "channel"}
    wanted = [
        next(space) if kind in SPACE_KINDS else known.get(kind, kind or f"dim_{position}")
        for position, kind in enumerate(kinds)
    ]
    return unique_names(wanted, RESERVED)
