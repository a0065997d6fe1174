"""A deposit's entries as files: their kinds, sizes and names, and finding them by name."""

from __future__ import annotations

import hashlib
import posixpath
import re
import time
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crab_xarray.deposit.access import Targets, target_finder
from crab_xarray.deposit.core import Deposit
from crab_xarray.interop.base._files import media_kind
from crab_xarray.model import columnar
from crab_xarray.model import udt as udts
from crab_xarray.model.domain import base_unit, whole_rate
from crab_xarray.model.ifcb_ids import INSTRUMENT, parse_ifcb_id
from crab_xarray.model.layout import RAW, SUFFIXES, Axis
from crab_xarray.writing.pack_media import element_of

AMBIGUOUS = -2
_SUFFIX_OF = {mime: suffix for suffix, mime in reversed(SUFFIXES.items()) if mime != RAW}
_OLD_IFCBS = re.compile(r"ifcb\d")


class Roles(NamedTuple):
    """For each entry, the number of the axis that plays each role, or -1; and the rate of time, or NaN."""

    time: np.ndarray
    y: np.ndarray
    x: np.ndarray
    channel: np.ndarray  # of sound
    rate: np.ndarray


def _roles(axes: tuple[Axis, ...]) -> list[float]:
    names = [axis.name for axis in axes]
    when = next((i for i, axis in enumerate(axes) if axis.domain.kind == "temporal"), -1)
    y, x = (names.index(name) if name in names else -1 for name in "yx")
    if min(y, x) < 0 and when < 0 and len(axes) == 2 and not any(axis.domain.kind for axis in axes):
        y, x = 0, 1
    listed = len(axes) == 2 and when >= 0 and axes[1 - when].domain.kind in ("", "feature")
    rate = np.nan
    if when >= 0:
        scale, (unit, power) = axes[when].scale, base_unit(axes[when].unit)
        step = (scale.step or 0) * scale.stride * 10.0**power if unit == "s" else 0
        step = step or (axes[when].domain.step if axes[when].domain.unit == "s" else 0) or 0
        rate = whole_rate(step) or 1 / step if step > 0 and scale.base is None else np.nan
    return [when, y, x, 1 - when if listed else -1, rate]


def roles_of(targets: Targets) -> Roles:
    kind = pd.factorize(np.fromiter(map(id, targets.axes), np.int64, len(targets.axes)))[0]
    found = np.array([_roles(targets.axes[i]) for i in columnar.first_of(kind)]).reshape(-1, 5)[kind]
    when, y, x, channel = found[:, :4].astype(np.int64).T
    return Roles(when, y, x, channel, found[:, 4])


def along(matrix: np.ndarray, axis: np.ndarray, absent: float = np.nan) -> np.ndarray:
    """Pick from each row its own axis."""
    padded = np.c_[matrix, np.full(len(matrix), absent)]
    return padded[np.arange(len(matrix)), axis]


def bare(path: str) -> str:
    """Cut a suffix only if it is a medium's, since stems hold dots."""
    return posixpath.splitext(path)[0] if media_kind(path) else path


def _tag(udt: str) -> str:
    return hashlib.sha256(udt.encode(errors="replace")).hexdigest()[:8]


def safe_name(text: str) -> str:
    """Make one part of a path that every system accepts, and that is not hidden.

    Parameters
    ----------
    text : str

    Returns
    -------
    str
    """
    data = re.sub(r'[\x00-\x1f\x7f-\x9f/\\:*?"<>|\u2028\u2029]', "_", text).encode(errors="replace")[:180]
    name = data.decode(errors="ignore").strip(" .").lstrip("=+-@' .") or "unnamed"
    return name + "_" if re.fullmatch(r"(?i)con|prn|aux|nul|(com|lpt)\d", name) else name


def _names(udt: str) -> tuple[str, str]:
    """Give the path by which an entry is known, and a stem for its file."""
    if (sample := udts.sample_text(udt)) is None:
        return udt, safe_name(udt)
    element = udt[len(sample) + 2 :]
    if media_kind(element):
        return element, safe_name(bare(posixpath.basename(element)))
    serial, seconds = sample.split("__")[-2:]
    moment = time.gmtime(min(int(seconds), 2**37))
    if udt.startswith(INSTRUMENT) and element.isdecimal():
        old = _OLD_IFCBS.fullmatch(serial)
        stem = f"{serial.upper()}_{time.strftime('%Y_%j_%H%M%S', moment)}" if old else None
        stem = stem or f"{time.strftime('D%Y%m%dT%H%M%S', moment)}_{serial.upper()}"
        return (name := safe_name(f"{stem}_{element.zfill(5)}")), name
    stem = safe_name("_".join(filter(None, [serial, time.strftime("%Y%m%dT%H%M%SZ", moment), element])))
    return element or stem, stem


def entry_table(dep: Deposit) -> tuple[pd.DataFrame, Targets]:
    """Describe each entry that has data. The columns are listed under `Export`."""
    listed = dep.entries
    listed = listed[listed["rendition"] == 0].reset_index(drop=True)
    names = listed["udt"].tolist()
    targets = target_finder(dep).named(names)
    roles, extents = roles_of(targets), targets.extents
    flat, timed = (roles.y >= 0) & (roles.x >= 0), roles.time >= 0
    rest = targets.ndim - 2 - timed
    coloured = np.array([dims[-1:] == ("channel",) for dims in targets.dims], bool)
    coloured |= along(extents, targets.ndim - 1, 0) <= 4
    flat &= (rest == 0) | ((rest == 1) & coloured & (np.maximum(roles.x, roles.y) < targets.ndim - 1))
    sound = np.isfinite(roles.rate) & ((targets.ndim == 1) | (roles.channel >= 0))
    kinds = np.select([flat & timed, flat, sound], ["video", "picture", "sound"], "other")
    known = [_names(name) for name in names]
    uses = Counter(stem.casefold() for _, stem in known)
    stems = [
        s if uses[s.casefold()] == 1 else f"{s}-{_tag(n)}" for n, (_, s) in zip(names, known, strict=True)
    ]

    def suffix(path: str, mime_type: str, kind: str, dtype: str) -> str:
        if SUFFIXES.get((own := posixpath.splitext(path)[1]).lower()) == mime_type != RAW:
            return own
        picture = ".png" if dtype in ("uint8", "uint16") else ".tif"
        return _SUFFIX_OF.get(mime_type) or {"picture": picture, "sound": ".wav", "video": ".mp4"}.get(
            kind, ""
        )

    paths = [path for path, _ in known]
    suffixes = map(suffix, paths, listed["mime_type"], kinds.tolist(), listed["numerical_format"])
    samples = [udts.sample_text(name) or short for name, short in zip(names, listed["sample"], strict=True)]
    columns = {
        "udt": listed["udt"],
        "file": pd.Series([stem + end for stem, end in zip(stems, suffixes, strict=True)], dtype=object),
        "stem": pd.Series(stems, dtype=object),
        "path": pd.Series(paths, dtype=object),
        "kind": kinds,
        "sample": pd.Series(samples, dtype=object),
        **{name: listed[name] for name in ("collected", "mime_type", "sha256")},
        "width": along(extents, roles.x, 0).astype(np.int64),
        "height": along(extents, roles.y, 0).astype(np.int64),
        "length": along(extents, roles.time, 1).astype(np.int64),
        "channels": along(extents, roles.channel, 1).astype(np.int64),
        "rate": roles.rate,
    }
    return pd.DataFrame(columns), targets


def _parts(path: str) -> list[str]:
    path = unicodedata.normalize("NFC", path.strip().replace("\\", "/"))  # macOS stores accents apart
    return [part.lstrip("_") for part in element_of(path).split("/")]


class NameIndex:
    """Finds which of some paths a name from another computer means. Each path may have other names."""

    def __init__(self, paths: Iterable[str], aliases: Iterable[Iterable[str]] = ()) -> None:
        self._paths = [_parts(path) for path in paths]
        self._by_stem: dict[str, list[int]] = defaultdict(list)
        self._by_alias: dict[str, list[int]] = defaultdict(list)
        for number, parts in enumerate(self._paths):
            self._by_stem[bare(parts[-1]).casefold()].append(number)
        for number, names in enumerate(aliases):
            for name in set(names):
                self._by_alias[bare(_parts(name)[-1]).casefold()].append(number)

    def _likeness(self, parts: list[str], number: int) -> tuple[Any, ...]:
        own = self._paths[number]
        pairs = zip(parts[-2::-1], own[-2::-1], strict=False)
        same = [ours.casefold() == theirs.casefold() for ours, theirs in pairs]
        shared = [*same, False].index(False)
        whole = shared + 1 == len(own) and (shared > 0 or len(parts) == 1)
        return (
            shared,
            parts[-1].casefold() == own[-1].casefold(),
            whole and len(parts) == len(own),
            parts[-1] == own[-1],
        )

    def find(self, name: str, prefix: bool = False) -> int:
        """Give a path's number, -1 or `AMBIGUOUS`. With ``prefix``, the name need only start with a stem."""
        parts = _parts(name)
        last = parts[-1].casefold()
        stems = [bare(last)]
        if prefix:
            # What a number follows is not the stem: site_2.txt is not about site.wav.
            stems += [last[: cut.start()] for cut in re.finditer(r"[\W_](?![\W_]*\d)", last)][::-1]
        for stem in stems:
            if found := self._by_stem.get(stem) or self._by_alias.get(stem):
                if len(found) == 1:
                    return found[0]
                ranked = sorted((self._likeness(parts, number), number) for number in found)
                return ranked[-1][1] if ranked[-1][0] > ranked[-2][0] else AMBIGUOUS
        return -1


class EntryFinder:
    """Finds entries of some kinds by UDT, IFCB id, file name or stem."""

    def __init__(self, dep: Deposit, kinds: Collection[str]) -> None:
        self._dep, self._kinds = dep, kinds

    @cached_property
    def entries(self) -> pd.DataFrame:
        table = entry_table(self._dep)[0]
        return table[table["kind"].isin(self._kinds)].reset_index(drop=True) if self._kinds else table

    @cached_property
    def _index(self) -> tuple[NameIndex, list[str]]:
        names = self.entries["udt"].tolist()
        stems = (_names(name)[1] for name in names)
        aliases = ((stem, f"{stem}-{_tag(name)}") for name, stem in zip(names, stems, strict=True))
        return NameIndex(self.entries["path"], aliases), names

    def find(self, names: Iterable[str], prefix: bool) -> list[str | int]:
        """Give for each name a UDT, -1 or `AMBIGUOUS`."""
        finder = target_finder(self._dep)

        def one(name: str) -> str | int:
            ifcb = parse_ifcb_id(bare(_parts(name)[-1]))
            udt = ifcb.udt if ifcb and ifcb.roi is not None else name
            if udt.startswith("udt") and finder.find(udt) is not None:
                return udt
            index, known = self._index
            return known[number] if (number := index.find(name, prefix)) >= 0 else number

        return [one(name) for name in names]
