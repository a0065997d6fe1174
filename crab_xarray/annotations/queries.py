"""Noticing a ``where`` term that cannot match its field, and saying how to spell it."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pyarrow as pa

from crab_xarray.annotations import fields
from crab_xarray.errors import QueryWarning, quoted, warn
from crab_xarray.model.columns import is_text

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_COMPARISON = re.compile(rf"\s*([<>])=?\s*({_NUMBER})\s*")
_RANGE = re.compile(rf"\s*({_NUMBER})?\s*(?:\.\.|:|,|-|to)\s*({_NUMBER})?\s*")
_TIMES = (datetime.date, datetime.time, datetime.timedelta)
_TRUTH = {"true": True, "false": False}


class Typed(list[Any]):
    """The values of a term from a command line: each as it was typed, and as whatever else it may mean."""


def _holds(kind: pa.DataType) -> str:
    """Say what values of a type are, as a message would."""
    kind = fields.canonical(kind)
    if is_text(kind):
        return "text"
    if pa.types.is_boolean(kind):
        return "booleans"
    if pa.types.is_temporal(kind):
        return "times"
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return "lists"
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return "numbers" if numeric else "other values"


def _number(text: str | None) -> Any:
    for parse in (int, float) if text else ():
        with suppress(ValueError):
            return parse(str(text))
    return None


def _plain_value(text: str) -> Any:
    return _TRUTH.get(text.strip().lower(), _number(text))


def _slice(low: Any, high: Any, typed: bool = False) -> str:
    dotted = "..".join("" if end is None else str(end) for end in (low, high))
    return (dotted if typed else f"slice({low!r}, {high!r})") + ", which includes both ends"


def _as_number(text: str, typed: bool) -> str:
    if (value := _plain_value(text)) is not None:
        return repr(value)
    if match := _COMPARISON.fullmatch(text):
        low, high = (_number(match[2]), None) if match[1] == ">" else (None, _number(match[2]))
        return _slice(low, high, typed)
    if (match := _RANGE.fullmatch(text)) and any(match.groups()):
        return _slice(_number(match[1]), _number(match[2]), typed)
    return f"a number, or a range such as {_slice(0.8, 1, typed)}"


def _stray(holds: set[str], options: list[Any]) -> str | None:
    """Speak of a value whose type no value of the field can equal. Text and numbers have their own advice."""
    if holds == {"lists"}:
        if any(option is not None and not isinstance(option, list) for option in options):
            return "and only a whole list matches; put it in a list of its own, as in [['a', 'b']]"
    elif holds <= {"text", "numbers", "booleans", "times"}:
        usable = (str, numbers.Number, *(_TIMES if "times" in holds else ()))
        for option in options:
            if option is not None and not isinstance(option, usable):
                ranges = f", or a range such as {_slice(0.8, 1)}" if "numbers" in holds else ""
                return (
                    f"so a value of type {type(option).__name__} matches nothing; write a value of the field's "
                    f"type or a list of them{ranges}"
                )
    return None


def _advice(holds: set[str], wanted: Any) -> str | None:
    if isinstance(wanted, slice):
        if "numbers" not in holds:
            return "so a range matches nothing; give a value, or several values"
        fields.check_slice(wanted)
        if None not in (wanted.start, wanted.stop) and wanted.start > wanted.stop:
            return f"and none lies from {wanted.start} up to {wanted.stop}; put the lower end first"
        return None
    options, typed = fields.choices(wanted), isinstance(wanted, Typed)
    if any(map(callable, options)):
        return f"and a function matches nothing; write a value, a list, or a range such as {_slice(0.8, 1)}"
    if not typed and (advice := _stray(holds, options)):
        return advice
    texts = [option for option in options if isinstance(option, str) and not (typed and option == "null")]
    numeric = [option for option in options if isinstance(option, numbers.Real)]
    if "numbers" in holds and isinstance(wanted, tuple) and len(options) == 2 and numeric and not texts:
        return (
            f"and the pair {quoted(wanted)} matches only those two values; for a range write "
            f"{_slice(*options)}, and for the two values {quoted(options)}"
        )
    # A list that spells a value both ways leaves the choice to the field.
    if holds <= {"numbers", "booleans"}:
        given = set(numeric)
        for text in texts:
            if _plain_value(text) not in given:
                truth = "true or false" if typed else "True or False"
                spelling = truth if holds == {"booleans"} else _as_number(text, typed)
                return f"so the text {quoted(text)} matches nothing; write {spelling}"
    elif holds == {"text"} and numeric:
        given = set(map(_plain_value, texts))
        for number in numeric:
            if number != number and not texts:
                return "so NaN matches nothing; write None for a missing value"
            if number == number and number not in given:
                return f"so the number {quoted(number)} matches nothing; write {quoted(str(number))}"
    elif holds == {"times"} and texts and not any(isinstance(option, datetime.date) for option in options):
        spelling = "a time such as 2025-06-01T12:00" if typed else f"pandas.Timestamp({quoted(texts[0])})"
        return f"so the text {quoted(texts[0])} matches nothing; write {spelling}"
    return None


def check_term(name: str, types: Iterable[pa.DataType], wanted: Any) -> None:
    """Warn if ``wanted``, as the user gave it, does not suit a field whose values have these types."""
    holds = {
        _holds(part)
        for kind in types
        for part in ([child.type for child in kind] if fields.is_mixed(kind) else [kind])
        if not pa.types.is_null(part)
    }
    if holds and (advice := _advice(holds, wanted)):
        warn(QueryWarning, f"the field {quoted(name)} holds {' and '.join(sorted(holds))}, {advice}")


def check_times(ends: Any, start: int | None, stop: int | None) -> None:
    """Warn of a ``collected`` range that cannot be meant; ``start`` and ``stop`` are its ends as parsed."""
    years = [end for end in ends if isinstance(end, numbers.Integral) and 1900 <= int(end) <= 2200]
    if years and len(years) == sum(end is not None for end in ends):
        warn(QueryWarning, f"collected counts {years[0]} as Unix seconds; for the year, write '{years[0]}'")
    elif start is not None and stop is not None and start >= stop:
        warn(
            QueryWarning,
            f"nothing has {quoted(ends[0])} <= collected < {quoted(ends[1])}; put the earlier time first, and "
            "for one day stop at the next",
        )


def checked_matches(name: str, values: pa.Array, wanted: Any) -> Any:
    """Give `fields.matches` after `check_term`, where the values are all that is known of the field."""
    parts = values.flatten() if fields.is_mixed(values.type) else [values]
    check_term(name, [part.type for part in parts if part.null_count < len(part)], wanted)
    return fields.matches(values, wanted)
