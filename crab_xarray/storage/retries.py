"""Calling a store's client: which failures are tried again, and the errors that the rest become."""

from __future__ import annotations

import asyncio
import datetime
import re
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from time import monotonic, sleep
from traceback import walk_tb
from typing import Any, TypeVar

from fsspec.asyn import sync

from crab_xarray.errors import (
    CrabError,
    ForbiddenError,
    MissingFileError,
    StorageError,
    in_context,
    printable,
)
from crab_xarray.model.limits import option

T = TypeVar("T")
_CONCURRENCY = 16
_ATTEMPTS = 5
_LONGEST_PAUSE = 8.0
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
# By name, so that no client is imported for the sake of its errors.
_PASSING_TYPES = {
    "Interrupted",
    "TimeoutError",
    "ConnectionError",
    "ClientConnectionError",  # aiohttp
    "ClientPayloadError",
    "IncompleteReadError",  # botocore, Azure
    "ReadTimeoutError",
    "ResponseStreamingError",
    "error_temp",  # ftplib
}


class Interrupted(OSError):
    """A transfer broke off."""


class RejectedError(StorageError, ValueError):
    """A store's client does not accept a path or an option."""


class Refusal(OSError):
    """An HTTP reply that is not what was asked for."""

    def __init__(self, status: int, headers: Mapping[str, str]) -> None:
        super().__init__(f"the server answered HTTP {status}")
        self.status, self.headers = status, headers


def public_url(url: str) -> str:
    """Take passwords and signed queries out of a URL, for messages and reprs."""
    url = re.sub(r"(?<=://)[^/]*@", "", url)
    return re.sub(r"(?is)((?:^|::)https?://[^?]*)\?.*", r"\1", url)


def _reply_of(error: BaseException) -> tuple[int, dict[str, str]]:
    """Give the HTTP status and headers behind a client's error, or 0 and none."""
    for cause in (error, error.__cause__):
        response = getattr(cause, "response", None)
        if isinstance(response, dict):  # botocore
            said = response.get("ResponseMetadata", {})
            status, headers = said.get("HTTPStatusCode"), said.get("HTTPHeaders")
        else:
            numbers = (getattr(cause, name, None) for name in ("status", "status_code", "code"))
            status = next((number for number in numbers if isinstance(number, int)), None)
            headers = getattr(cause, "headers", None) or getattr(response, "headers", None)
        if status:
            return status, {name.lower(): value for name, value in (headers or {}).items()}
    return 0, {}


def _asked_pause(headers: Mapping[str, str]) -> float | None:
    """Read ``Retry-After``, which is seconds or a time on the server's clock."""
    text = headers.get("retry-after", "").strip()
    if re.fullmatch(r"\d+(\.\d+)?", text):
        return float(text)
    with suppress(ValueError, OverflowError):
        then = parsedate_to_datetime(text)
        now = parsedate_to_datetime(headers["date"]) if "date" in headers else None
        now = now or datetime.datetime.now(datetime.UTC)
        then, now = (time.replace(tzinfo=time.tzinfo or datetime.UTC) for time in (then, now))
        return max((then - now).total_seconds(), 0.0)
    return None


def _is_our_bug(error: Exception) -> bool:
    frames = [frame for frame, _ in walk_tb(error.__traceback__)]
    ours = bool(frames) and frames[-1].f_globals.get("__name__", "").startswith("crab_xarray.")
    return ours and not isinstance(error, CrabError | OSError | MemoryError)


def _named(error: Exception, label: str, note: str = "") -> CrabError:
    if isinstance(error, CrabError):
        return in_context(error, label)
    status = _reply_of(error)[0]
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    if type(error).__module__.startswith("aiohttp"):  # its text may hold the request's headers
        text = f"the request failed ({type(error).__name__})"
    elif isinstance(error, FileNotFoundError):
        text = "no such file"
    text = re.sub(r"\w+://\S+", lambda url: public_url(url[0]), text.splitlines()[0])
    if status >= 400 and str(status) not in text:
        text = f"{text.rstrip('.')} (HTTP {status})"
    kind: type[CrabError] = RejectedError if isinstance(error, ValueError | TypeError) else StorageError
    if status in (401, 403) or isinstance(error, PermissionError) or text.startswith("Forbidden"):
        kind = ForbiddenError
    elif status in (404, 410) or isinstance(error, FileNotFoundError):
        kind = MissingFileError
    return kind(f"{label}: {printable(text, 500)}{note}")


@contextmanager
def store_faults(label: str) -> Iterator[None]:
    """Make whatever a store's client raises a `StorageError` that names the file; our own bugs pass.

    The client's error is not chained, as it may show a password or a signed URL.
    """
    try:
        yield
    except (ImportError, Warning, AssertionError):
        raise
    except Exception as error:
        if _is_our_bug(error):
            raise
        raise _named(error, label) from None


class _Patience:
    """The failures of one request so far. Its pauses never add up to more than ``retry_seconds``."""

    def __init__(self, label: str, listing: bool = False) -> None:
        self._label, self._listing = label, listing
        self._failures, self._since = 0, 0.0

    def pause(self, error: Exception) -> None:
        """Wait for the next attempt, or raise if there is to be none."""
        status, headers = _reply_of(error)
        passing = status in _PASSING_STATUSES or _PASSING_TYPES & {k.__name__ for k in type(error).__mro__}
        if isinstance(error, CrabError) or not passing:
            raise error
        if not self._failures:
            self._since = monotonic()
        self._failures += 1
        left = option("retry_seconds") - (monotonic() - self._since)
        asked = _asked_pause(headers)
        # Object stores throttle with a bare 503. A folder that gives one is more likely down.
        throttled = asked is not None or status == 429 or (status == 503 and not self._listing)
        tried = f", in {self._failures} attempt{'s' * (self._failures > 1)}"
        if asked is not None and asked > left:
            note = f"{tried}, and asks for a pause of {asked:,.0f} s (see the option retry_seconds)"
            raise _named(error, self._label, note) from None
        if left <= 0 or (not throttled and self._failures >= _ATTEMPTS):
            raise _named(error, self._label, tried + " (see the option retry_seconds)" * throttled) from None
        sleep(max(asked or 0, min(0.025 * 2 ** min(self._failures, 20), _LONGEST_PAUSE, left)))


def patiently(label: str, request: Callable[[], T], listing: bool = False) -> T:
    """Make a request that is safe to repeat."""
    patience = _Patience(label, listing)
    with store_faults(label):
        while True:
            try:
                return request()
            except Exception as error:
                patience.pause(error)


def together(label: str, loop: Any, requests: Sequence[Callable[[], Awaitable[T]]]) -> list[T]:
    """Make requests concurrently. After a failure none starts until the pause is over."""
    done: dict[int, T] = {}

    async def attempt() -> list[Exception]:
        waiting = (number for number in range(len(requests)) if number not in done)
        errors: list[Exception] = []

        async def work() -> None:
            while not errors and (number := next(waiting, None)) is not None:
                try:
                    done[number] = await requests[number]()
                except Exception as error:
                    errors.append(error)

        await asyncio.gather(*(work() for _ in range(min(len(requests), _CONCURRENCY))))
        return errors

    patience, before = _Patience(label), 0
    with store_faults(label):
        while errors := sync(loop, attempt):
            if len(done) > before:
                patience, before = _Patience(label), len(done)
            patience.pause(max(errors, key=lambda error: _asked_pause(_reply_of(error)[1]) or 0))
    return [done[number] for number in range(len(requests))]
