"""`Export`: the steps that every export shares."""

from __future__ import annotations

import hashlib
import io
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from crab_xarray.codecs.encode import encode
from crab_xarray.deposit import access
from crab_xarray.deposit.core import Deposit
from crab_xarray.errors import ExistsError, InvalidError, naming, quoted
from crab_xarray.interop.base._entries import entry_table, roles_of
from crab_xarray.interop.base._files import inner_path, media_kind
from crab_xarray.interop.base._losses import Losses
from crab_xarray.interop.base._part import Path, Progress, Report, steps
from crab_xarray.interop.base._regions import region_table
from crab_xarray.interop.base._stored import Stored
from crab_xarray.model.layout import RAW, SUFFIXES
from crab_xarray.storage.sources import Location
from crab_xarray.storage.staging import Staging, put, staged_folder

_PIECE = 2**24


def _wav(values: np.ndarray, rate: float) -> bytes:
    import soundfile

    subtypes = {"int16": "PCM_16", "int32": "PCM_32", "float32": "FLOAT"}
    if abs(rate - round(rate)) > 1e-6 * rate:
        raise InvalidError(f"WAV cannot hold its rate of {rate} Hz")
    name = values.dtype.name if values.dtype.name in subtypes else "float64"
    sink = io.BytesIO()
    soundfile.write(sink, values.astype(name), round(rate), subtypes.get(name, "DOUBLE"), format="WAV")
    return sink.getvalue()


class Export:
    """One export, in a ``with`` block. Its files appear when the block ends, whole or not at all.

    Parameters
    ----------
    title : str
        The format's name.
    dep : Deposit
    target : str or path
        A new or empty folder, or a new ``.zip``.
    kinds : collection of {"picture", "sound", "video"}
        The media that the format is about. Other entries are counted in the warning.
    label_field : str, default "label"
        The field that becomes the column ``label``.
    suffixes : collection of str, optional
        A target that ends in one of these is one file, which gets the one `write`.
    storage_options : dict, optional
        For fsspec.
    progress : callable, optional
        Called with the number done and the total.

    Attributes
    ----------
    entries : pandas.DataFrame
        By UDT: ``file`` and ``stem`` (safe, unique, and found again by an import), ``path`` (the name that
        it came with), ``kind``, ``sample``, ``collected``, ``mime_type``, ``sha256``, ``width``, ``height``,
        ``length`` (frames or samples), ``channels`` (of sound) and ``rate``.
    stored : Stored
    single : bool
        Whether the target is one file.
    losses : Losses
    report : Report
    """

    def __init__(
        self,
        title: str,
        dep: Deposit,
        target: Path,
        *,
        kinds: Collection[str],
        label_field: str = "label",
        suffixes: Collection[str] = (),
        storage_options: Mapping[str, Any] | None = None,
        progress: Progress | None = None,
    ) -> None:
        self._dep, self._label_field, self._stack = dep, label_field, ExitStack()
        self._place, self._progress = Location.of(target, storage_options), progress
        self.stored = Stored(dep)
        self._written: set[str] = set()
        self._archive: zipfile.ZipFile | None = None
        self.single = self._place.name.lower().endswith(tuple(suffixes))
        self.losses = Losses(f"The export to {title}")
        self._all, self._targets = entry_table(dep)
        self._roles = roles_of(self._targets)
        self._wanted = self._all["kind"].isin(kinds).to_numpy()
        if len(others := self._all["udt"][~self._wanted]):
            if not self._wanted.any():
                raise InvalidError(
                    f"{access.label(dep)}: holds no {' or '.join(kinds)}, which {title} is for"
                )
            self.losses.count(
                f"entries are no {' or '.join(kinds)}, and are left out", len(others), others.iloc[0]
            )
        self.entries = self._all[self._wanted].set_index("udt")
        self._numbers = dict(zip(self._all["udt"], range(len(self._all)), strict=True))
        self.report = Report(len(self.entries), losses=self.losses)

    def __enter__(self) -> Export:
        with ExitStack() as stack:
            stack.enter_context(self.losses)
            if self.single or self._place.name.lower().endswith(".zip"):
                if self._place.exists():
                    raise ExistsError(f"{self._place.label}: exists; choose a new name")
                self._handle = stack.enter_context(stack.enter_context(Staging()).open(self._place))
                self._archive = (
                    None if self.single else stack.enter_context(zipfile.ZipFile(self._handle, "w"))
                )
            else:
                self._folder = stack.enter_context(staged_folder(self._place))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *details: Any) -> None:
        self._stack.__exit__(*details)

    @cached_property
    def _tidy(self) -> tuple[pd.DataFrame, list[str]]:
        table, names = region_table(
            self._dep, self._all, self._targets, self._wanted, self._label_field, self.losses
        )
        self.report.annotations = len(table)
        self._count_blank(table, names)
        return table, names

    def _count_blank(self, table: pd.DataFrame, names: list[str]) -> None:
        """Tell of labels that go out blank while the class may be in another field."""
        blank = table["label"].isna()
        if "taxon" in names and len(named := table["taxon"][blank].dropna()):
            what = "regions have a taxon but no label; to use it as the label, give label_field='taxon'"
            self.losses.count(what, len(named), named.iloc[0])
        elif blank.all():
            # The fields of a whole entry are mostly about its sample, and name no class.
            parts = table[~table["whole"]]
            if texts := [
                n for n in names if pd.api.types.infer_dtype(parts[n].dropna().tolist()) == "string"
            ]:
                self.losses.add(
                    f"no region has a label; to use another field, such as {quoted(texts[0])}, "
                    "name it as label_field="
                )

    @property
    def regions(self) -> pd.DataFrame:
        """pandas.DataFrame: A row for each annotation, so several for a box that several share.

        The columns are ``udt``, ``file``, ``uuid``, ``whole`` (it covers its entry), ``x_start``, ``x_stop``,
        ``y_start``, ``y_stop``, ``frame`` and ``frame_stop`` (of video), ``start_s``, ``stop_s``, ``channel``
        and ``channel_stop`` (from 1; missing for all channels), ``annotator``, ``annotated`` and
        ``predicted`` (of the row that gave the label), ``label``, and `fields`.
        """
        return self._tidy[0]

    @property
    def fields(self) -> list[str]:
        """list of str: The other fields in `regions`. One whose name is taken has the prefix ``field_``."""
        return self._tidy[1]

    def count_dropped(self, carried: Collection[str] = ()) -> None:
        """Name in the warning the fields that the format has no place for.

        Parameters
        ----------
        carried : collection of str
            The fields that it does carry, beside the label.
        """
        if lost := [name for name in self.fields if name not in carried and name != "point"]:
            self.losses.count("fields have no place in it", len(lost), ", ".join(lost[:5]))

    def steps(self, items: Sequence[Any]) -> Iterator[Any]:
        """Go through some items, reporting progress.

        Parameters
        ----------
        items : sequence

        Yields
        ------
        object
        """
        return steps(items, self._progress)

    def split(self, validation: float, by: str = "sample", seed: int = 0) -> pd.Series:
        """Split the entries for training, so that no sample is on both sides.

        Parameters
        ----------
        validation : float
            The share of the entries to set aside, from 0 up to 1. Each side gets at least one sample.
        by : {"sample", "entry"}
        seed : int, default 0

        Returns
        -------
        pandas.Series
            ``"train"`` or ``"val"``, by UDT.
        """
        if not 0 <= validation < 1 or by not in ("sample", "entry"):
            raise InvalidError("validation must be from 0 up to 1, and the split by 'sample' or 'entry'")
        keys = self.entries["sample"] if by == "sample" else self.entries.index.to_series()
        sizes = keys.value_counts()
        aside: list[str] = []
        if validation and len(sizes) == 1:
            hint = "; if its entries are independent, pass split_by='entry'" if by == "sample" else ""
            raise InvalidError(
                f"{access.label(self._dep)}: has one {by}, which cannot be on both sides{hint}"
            )
        if validation and len(sizes):
            order = sorted(sizes.index, key=lambda key: hashlib.sha256(f"{seed} {key}".encode()).digest())
            room = validation * len(keys)
            for key, size in zip(order, sizes[order].tolist(), strict=True):
                if size < 2 * room and len(aside) < len(order) - 1:
                    aside.append(key)
                    room -= size
            aside = aside or [sizes[order].idxmin()]
        return keys.isin(aside).map({True: "val", False: "train"}).rename("split")

    def write(self, path: str, content: str | bytes | Iterable[bytes]) -> None:
        """Write one file.

        Parameters
        ----------
        path : str
            Relative to the target, which it may not leave.
        content : str, bytes or iterable of bytes
            Text is written as UTF-8.
        """
        if (inner := inner_path(path)) is None:
            raise InvalidError(f"{self._place.label}: the name {quoted(path)} leads out of it")
        if self.single and self._written:
            raise InvalidError(f"{self._place.label}: is one file, but several are needed; name a folder")
        if inner.casefold() in self._written:
            raise InvalidError(f"{self._place.label}: two files would be named {quoted(inner)}")
        self._written.add(inner.casefold())
        content = content.encode(errors="replace") if isinstance(content, str) else content
        with ExitStack() as stack:
            if self._archive is not None:
                info = zipfile.ZipInfo(inner)
                info.compress_type = zipfile.ZIP_STORED if media_kind(inner) else zipfile.ZIP_DEFLATED
                info.external_attr = 0o644 << 16
                large = not isinstance(content, bytes) or len(content) > 2**30
                handle = stack.enter_context(self._archive.open(info, "w", force_zip64=large))
            elif self.single:
                handle = self._handle
            elif isinstance(content, bytes):
                with naming(self._place.label):
                    return put(self._folder / inner, content)
            else:
                handle = stack.enter_context(stack.enter_context(Staging()).open(self._folder / inner))
            for piece in [content] if isinstance(content, bytes) else content:
                handle.write(piece)

    def _encoded(self, number: int, values: np.ndarray, path: str, timed: bool) -> bytes:
        roles, suffix = self._roles, "." + path.rsplit(".", 1)[-1].lower()
        if suffix == ".wav":
            return _wav(np.moveaxis(values, roles.time[number], 0), roles.rate[number])
        axes = [axis[number] for axis in (roles.time, roles.y, roles.x) if axis[number] >= 0]
        values = np.moveaxis(values, axes, range(len(axes)))
        values = values[0] if roles.time[number] >= 0 and not timed else values
        kinds = (*["temporal"] * bool(timed), "spatial", "spatial", "chromatic")[: values.ndim]
        return encode(values, SUFFIXES.get(suffix, suffix), kinds, roles.rate[number] if timed else None)

    def write_media(self, udt: str, path: str) -> None:
        """Write an entry as a media file: unchanged if it is stored as the suffix says, else without loss.

        Parameters
        ----------
        udt : str
        path : str
            It usually ends in the entry's ``file``. Any picture can be written as ``.png`` or ``.tif``.
        """
        number = self._numbers[udt]
        mime_type, digest = self._all["mime_type"].iat[number], self._all["sha256"].iat[number]
        with naming(f"{access.label(self._dep)}: entry {udt}"):
            if mime_type == RAW or SUFFIXES.get("." + path.rsplit(".", 1)[-1].lower()) != mime_type:
                return self.write(
                    path, self._encoded(number, self._dep.read(udt), path, self._roles.time[number] >= 0)
                )
            blob = self.stored.blob(digest or udt)
            pieces = (blob.read(start, start + _PIECE) for start in range(0, blob.size, _PIECE))
            self.write(path, pieces if blob.size > _PIECE else blob.read())

    def write_frames(self, udt: str, paths: Mapping[int, str]) -> None:
        """Write frames of a video as pictures.

        Parameters
        ----------
        udt : str
        paths : dict of int to str
            For each frame a path that ends in ``.png`` or ``.tif``.
        """
        number = self._numbers[udt]
        data = self._dep.to_dataset(udt=udt)["data"]
        axis = self._targets.dims[number][self._roles.time[number]]
        for frame, path in sorted(paths.items()):
            with naming(f"{access.label(self._dep)}: entry {udt}"):
                values = data.variable.isel({axis: slice(frame, frame + 1)}).values
                self.write(path, self._encoded(number, values, path, False))
