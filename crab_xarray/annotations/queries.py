"""Noticing a ``where`` term that cannot match its field, and saying how to spell it."""

from __future__ import annotations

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
_TRUTH = {"true": True, "false": False}


def _holds(kind: pa.DataType) -> str:
    """Say what values of a type are, as a message would."""
    kind = fields.canonical(kind)
    if is_text(kind):
        return "text"
    if pa.types.is_boolean(kind):
        return "booleans"
    if pa.types.is_temporal(kind):
        return "times"
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return "numbers" if numeric else "other values"


def _number(text: str | None) -> Any:
    for parse in (int, float) if text else ():
        with suppress(ValueError):
            return parse(text)
    return None


def _plain_value(text: str) -> Any:
    return _TRUTH.get(text.strip().lower(), _number(text))


def _slice(low: Any, high: Any) -> str:
    return f"slice({low!r}, {high!r}), which includes both ends"


def _as_number(text: str) -> str:
    if (value := _plain_value(text)) is not None:
        return repr(value)
    if match := _COMPARISON.fullmatch(text):
        return _slice(_number(match[2]), None) if match[1] == ">" else _slice(None, _number(match[2]))
    if (match := _RANGE.fullmatch(text)) and any(match.groups()):
        return _slice(*map(_number, match.groups()))
    return "a number, a list of numbers, or a range such as slice(0.8, 1)"


def _advice(holds: set[str], wanted: Any) -> str | None:
    if isinstance(wanted, slice):
        if "numbers" in holds:
            fields.check_slice(wanted)
            return None
        return f"so the range {quoted(wanted)} matches nothing; write a value, or a list of values"
    options = fields.choices(wanted)
    texts = [option for option in options if isinstance(option, str)]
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
                spelling = "True or False" if holds == {"booleans"} else _as_number(text)
                return f"so the text {quoted(text)} matches nothing; write {spelling}"
    elif holds == {"text"} and numeric:
        given = set(map(_plain_value, texts))
        for number in numeric:
            if number != number and not texts:
                return "so NaN matches nothing; write None for a missing value"
            if number == number and number not in given:
                return f"so the number {quoted(number)} matches nothing; write {quoted(str(number))}"
    elif holds == {"times"} and texts:
        return f"so the text {quoted(texts[0])} matches nothing; write pandas.Timestamp({quoted(texts[0])})"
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


def checked_matches(name: str, values: pa.Array, wanted: Any) -> Any:
    """Give `fields.matches` after `check_term`, where the values are all that is known of the field."""
    parts = values.flatten() if fields.is_mixed(values.type) else [values]
    check_term(name, [part.type for part in parts if part.null_count < len(part)], wanted)
    return fields.matches(values, wanted)
