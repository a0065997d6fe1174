"""From a dimension and its coordinate to a domain type, and to what ``x_xarray`` must add to it."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import xarray as xr

from crab_xarray.errors import InvalidError
from crab_xarray.model import extras
from crab_xarray.model.domain import Domain, Scale, base_unit, parse_domain

_KINDS = {
    "time": "temporal",
    "t": "temporal",
    "channel": "chromatic",
    "band": "chromatic",
    "freq": "frequency",
}
_WORDS = {
    "second": "s",
    "sec": "s",
    "meter": "m",
    "metre": "m",
    "hertz": "Hz",
    "radian": "rad",
    "micron": "um",
}
_PREFIX_WORDS = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "kilo": "k", "": ""}
_SYMBOLS = {a + word: b + symbol for a, b in _PREFIX_WORDS.items() for word, symbol in _WORDS.items()}
_USUAL_UNITS = {"temporal": "s", "frequency": "Hz"}
_PIECE = 2**20


def _stated(attrs: Mapping[Any, Any]) -> Domain | None:
    try:
        return parse_domain(attrs["domain_type"]) if isinstance(attrs.get("domain_type"), str) else None
    except InvalidError:
        return None


def _kind(name: str, unit: str) -> str:
    stem = re.sub(r"_\d+$", "", name.lower())
    if stem in ("x", "y", "z"):
        return "angular" if unit in ("rad", "deg", "degree", "degrees") else "spatial"
    by_unit = {"s": "temporal", "Hz": "frequency"}.get(unit)
    word = stem if re.fullmatch(r"[^\W\d][\w-]{0,60}", stem) else "feature"
    return "" if stem == "dim" else _KINDS.get(stem) or by_unit or word


def _roundings(value: float) -> list[float]:
    return list(dict.fromkeys([float(f"{value:.12g}"), value]))


def _slices_of(scale: Scale, head: list[float]) -> Iterator[Scale]:
    """Guess which slice of a scale starts with these values."""
    r, b = scale.step or 1.0, scale.base
    with np.errstate(all="ignore"):
        values = np.array(head) / r
        if b is not None:
            values = np.log(
                values if scale.first_bin else values * (b - 1) if b > 1 else 1 - values * (1 - b)
            ) / math.log(b)
    if np.isfinite(values).all() and np.abs(values).max() < 2**50:
        start, *others = map(round, values.tolist())
        if stride := others[0] - start if others else 1:
            yield replace(scale, start=start, stride=stride)


def _candidates(head: np.ndarray, last: Any, count: int, stated: Domain | None) -> Iterator[Scale]:
    values = head.tolist()
    if head.dtype.kind in "iu":
        if max(map(abs, [*values, int(last)])) < 2**61 and (count == 1 or values[1] != values[0]):
            yield Scale(start=values[0], stride=values[1] - values[0] if count > 1 else 1)
        yield from _geometric(values, count)
        return
    if stated and stated.step:
        for first_bin in (False, True) if stated.base else (False,):
            yield from _slices_of(Scale(stated.step, stated.base, first_bin), values[:2])
        yield Scale(stated.step, stated.base, origin=values[0] - float(Scale(stated.step, stated.base).at(0)))
    if count < 2 or not np.isfinite([*values, last]).all() or values[0] == values[1]:
        return
    mean = abs(float(last) - values[0]) / (count - 1)
    for step in filter(None, dict.fromkeys([*_roundings(mean), abs(values[1] - values[0])])):
        for product in (False, True):
            yield from _slices_of(Scale(step, product=product), values[:2])
            yield Scale(step, stride=1 if values[1] > values[0] else -1, origin=values[0], product=product)
    yield from _geometric(values, count)


def _round_guesses(first: Any, last: Any, count: int) -> Iterator[Scale]:
    """Guess round steps and rates for an axis so far from 0, such as Unix time, that its gaps are blurred."""
    span = float(last) - float(first)
    if count > 1 and isinstance(first, np.floating) and 0 < 1000 * abs(span) < abs(first) < math.inf:
        mean = abs(span) / (count - 1)
        for digits, product in itertools.product((3, 5), (False, True)):
            for step in (1 / float(f"{1 / mean:.{digits}g}"), float(f"{mean:.{digits}g}")):
                yield Scale(step, stride=1 if span > 0 else -1, origin=float(first), product=product)


def _geometric(head: list[float], count: int) -> Iterator[Scale]:
    if count < 3 or not head[0] < head[1] < head[2]:
        return
    gap, ratio = head[1] - head[0], (head[2] - head[1]) / (head[1] - head[0])
    for step, base in itertools.product(_roundings(gap), _roundings(ratio)):
        if base != 1:
            yield Scale(step, base)
        if base != 1 and count > 3:  # with an origin, any three values would fit
            yield Scale(step, base, origin=head[0] - float(Scale(step, base).at(0)))


def _follows(coordinate: xr.Variable, scale: Scale, tolerance: float = 0) -> bool:
    for start in range(0, coordinate.size, _PIECE):  # a long axis is never held whole
        values = coordinate[start : start + _PIECE].values
        ruled = scale.at(np.arange(start, start + len(values)))
        if not (np.allclose(values, ruled, tolerance, 0) if tolerance else np.array_equal(values, ruled)):
            return False
    return True


def _plain(kind: str, unit: str, step: float | None, base: float | None) -> Domain:
    """Make a domain type, whose step must be in an unprefixed unit."""
    symbol, power = base_unit(
        _SYMBOLS.get(unit.lower().removesuffix("s"), unit) or _USUAL_UNITS.get(kind, "")
    )
    if not (kind and step and math.isfinite(step) and re.fullmatch(r"[^\s\d.,+-]\S{0,40}", symbol)):
        return Domain(kind)
    return Domain(kind, float(Decimal(repr(float(step))).scaleb(power)), symbol, base)


def describe_axis(
    name: str, coordinate: xr.Variable | None, given: str | None = None
) -> tuple[str, dict[str, Any]]:
    """Give the domain type, unless one is ``given``, and the members that make the coordinate come back exactly."""
    attrs = {} if coordinate is None else dict(coordinate.attrs)
    stated, unit = _stated(attrs), str(attrs.get("units", ""))
    kind = (
        stated.kind
        if stated
        else _kind(name, base_unit(_SYMBOLS.get(unit.lower().removesuffix("s"), unit))[0])
    )
    if coordinate is None:
        return (kind, {"bare": True}) if given is None else (given, {})

    count, dtype, exact = coordinate.size, coordinate.dtype, None
    domain = Domain(kind)
    if not count:
        domain = stated or domain
        exact = Scale(domain.step, domain.base)
    elif dtype.kind in "iuf":
        head, last = coordinate[:3].values, coordinate[-1].values
        candidates = list(_candidates(head, last, count, stated))
        guesses = [*candidates, *_round_guesses(head[0], last, count)]
        exact = next((scale for scale in guesses if _follows(coordinate, scale)), None)
        tolerance = max(1e-9, 8 * float(np.finfo(dtype).eps)) if dtype.kind == "f" else 1e-9
        near = exact or next((scale for scale in candidates if _follows(coordinate, scale, tolerance)), None)
        if near is not None and near.base is not None:
            if near.stride > 0 and count > 1:
                domain = _plain(
                    kind, unit, _roundings(abs(float(head[1] - head[0])))[0], near.base**near.stride
                )
            domain = (
                stated if stated and (near.start, near.stride, near.step) == (0, 1, stated.step) else domain
            )
        elif near is not None:
            domain = _plain(kind, unit, (near.step or bool(unit)) * abs(near.stride), None)
        elif count > 1:  # CRAB asks for the average step of an irregular axis
            domain = _plain(kind, unit, abs(float(last) - float(head[0])) / (count - 1), None)
    elif dtype.kind in "mM" and count > 1:
        span = (coordinate[-1].values - coordinate[0].values) / np.timedelta64(1, "s")
        domain = _plain("temporal", "s", abs(float(span)) / (count - 1), None)

    text = given if given is not None else attrs["domain_type"] if stated == domain else str(domain)
    domain = parse_domain(text)
    extra: dict[str, Any] = {}
    # A rule gives int64 or float64; only narrower integers may come back as that.
    if exact is None or (count and dtype != exact.at(0).dtype and exact.step is not None):
        extra["values"] = extras.pack_array(coordinate.values)
    elif exact != Scale(domain.step, domain.base):
        extra["scale"] = {key: value for key, value in vars(exact).items() if value != vars(Scale())[key]}
    if attrs.get("domain_type") == text:
        del attrs["domain_type"]
    if extras.pack_attrs(attrs) != ({"units": domain.unit} if domain.unit else {}):
        extra["attrs"] = extras.pack_attrs(attrs)
    return text, extra
