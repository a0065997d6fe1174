"""Errors and warnings, and the wording that they share."""

from __future__ import annotations

import importlib
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType, ModuleType


def printable(text: object, limit: int | None = None) -> str:
    """Spell out control characters, so that text from a file cannot drive a terminal."""
    text = str(text)
    if limit is not None and len(text) > limit:
        text = text[:limit] + "..."
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(value: object) -> str:
    """Show a value from a file in a message, at a readable length."""
    return printable(repr(value), 120)


class CrabError(Exception):
    """A fault in a file or in its content.

    The message names the file, the entry and the cause. Each error is also an instance of the
    built-in that fits it, such as `ValueError`, `KeyError` or `FileNotFoundError`.
    """

    def __str__(self) -> str:
        # KeyError would wrap the message in quotes.
        return printable(self.args[0]) if self.args else ""


class CrabWarning(UserWarning):
    """The base of every notice. Each kind has a subclass, so that it can be filtered alone."""


class BadRowWarning(CrabWarning):
    """Rows or regions that cannot be used were left out."""


class PaddingWarning(CrabWarning):
    """Work is spent on the padding of a stack."""


class AxisChangedWarning(CrabWarning):
    """An axis was changed under its regions or sizes."""


class LossWarning(CrabWarning):
    """A write or a conversion could not carry everything."""


class CombineWarning(CrabWarning):
    """Datasets with different regions were combined."""


class DenseWarning(CrabWarning):
    """An operation made a ragged array dense."""


class RenditionWarning(CrabWarning):
    """The default among an entry's renditions is arbitrary."""


class UnitsWarning(CrabWarning):
    """Positions may not be in the units that were meant."""


class QueryWarning(CrabWarning):
    """A query's value cannot match the type of its field."""


class MediaWarning(CrabWarning):
    """A recording is not as its header says, and was read as it is."""


class SkippedFileWarning(CrabWarning):
    """A file was left out."""


class TimeWarning(CrabWarning):
    """A collection time may not be the one that was meant."""


class InvalidError(CrabError, ValueError):
    """Content or an argument breaks a rule."""


class ExtentsError(InvalidError):
    """A blob does not have the extents that its row declares."""


class UnknownError(CrabError, KeyError, ValueError):
    """A UDT, group, region or field is not there."""


class StorageError(CrabError, OSError):
    """A file could not be read or written."""


class MissingFileError(StorageError, FileNotFoundError):
    """A file is not there."""


class ExistsError(StorageError, FileExistsError):
    """A target would be overwritten."""


class ForbiddenError(StorageError, PermissionError, ValueError):
    """A path or URI may not be followed."""


class LimitError(CrabError, MemoryError, ValueError):
    """A read would allocate too much."""


# What a decoder or parser raises to refuse its input. Anything else is a programming error.
_REFUSALS = (CrabError, OSError, ValueError, EOFError, MemoryError, OverflowError, RuntimeError, zlib.error)


def in_context(error: Exception, where: str) -> CrabError:
    """Make a failure a `CrabError` that starts with ``where`` and keeps its built-in type."""
    if isinstance(error, CrabError):
        return error if str(error).startswith(printable(where)) else type(error)(f"{where}: {error}")
    kinds = (
        (FileNotFoundError, MissingFileError),
        (FileExistsError, ExistsError),
        (PermissionError, ForbiddenError),
        (MemoryError, LimitError),
        (OSError, StorageError),
    )
    kind = next((ours for builtin, ours in kinds if isinstance(error, builtin)), InvalidError)
    cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return kind(f"{where}: {printable(cause, 500)}")


def is_data_fault(error: Exception) -> bool:
    by_arrow = type(error).__module__ == "pyarrow.lib"
    return by_arrow or (isinstance(error, _REFUSALS) and not isinstance(error, NotImplementedError))


@contextmanager
def naming(where: str, foreign: bool = False) -> Iterator[None]:
    """Apply `in_context` to the faults in data that the block raises; programming errors pass.

    A ``foreign`` block only hands untrusted input to a library, which may then fail in any way.
    """
    try:
        yield
    except (ImportError, Warning):
        raise
    except Exception as error:
        if not (foreign or is_data_fault(error)):
            raise
        named = in_context(error, where)
        if named is error:
            raise
        raise named from error


def warn(kind: type[CrabWarning], message: str) -> None:
    """Warn at the first caller outside this package and xarray."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in (
        "crab_xarray",
        "xarray",
        "contextlib",
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(printable(message), kind, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module.split('.')[0]}: pip install 'crab-xarray[{extra}]'") from error
