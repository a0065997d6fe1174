"""The gallery and the player: self-contained HTML with no scripts, in which all text is escaped."""

from __future__ import annotations

import base64
import io
import math
import os
from collections.abc import Hashable, Iterator
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from PIL import Image

from crab_xarray.accessor import clips, labelling, views
from crab_xarray.accessor.masks import main_array
from crab_xarray.accessor.regions import crop, field_of, region_table, values_of
from crab_xarray.accessor.titles import elided
from crab_xarray.codecs.encode import encode_video
from crab_xarray.errors import InvalidError, printable

_THUMBNAIL = 180
_MOST_FRAMES = 3600
_MOST_SOUND = 30_000_000
_STYLE = """<style>
.crab-page{font:13px/1.4 system-ui,sans-serif}
.crab-page h3{font-size:14px;margin:14px 0 6px;padding-left:8px;border-left:5px solid;overflow-wrap:anywhere}
.crab-page h3 small{font-weight:400;opacity:.65;margin-left:8px}
.crab-page div{display:flex;flex-wrap:wrap;align-items:flex-end;gap:6px}
.crab-page figure{margin:0;text-align:center}
.crab-page img{display:block;margin:0 auto;border-radius:2px}
.crab-page figcaption{font-size:11px;opacity:.65;max-width:180px;overflow:hidden;text-overflow:ellipsis}
.crab-page .crab-scale{display:block;margin:3px auto 0;font-size:10px;line-height:1.2;white-space:nowrap}
.crab-page .crab-scale i{display:block;margin:0 auto;border-top:2px solid}
.crab-page video{max-width:100%}
</style>"""


class HtmlPage:
    """HTML that shows in a notebook and needs no other file."""

    def __init__(self, title: str, body: str) -> None:
        self._title, self._body = title, body

    def __repr__(self) -> str:
        return f"<{self._title}: display it in a notebook, or save(path) it>"

    def _repr_html_(self) -> str:
        # The classes keep Jupyter from typesetting labels that hold dollar signs.
        return f'{_STYLE}<section class="crab-page tex2jax_ignore mathjax_ignore">{self._body}</section>'

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page as one HTML file.

        Parameters
        ----------
        path : str or path
            Ending in ``.html`` or ``.htm``, or without a suffix.
        """
        if (suffix := Path(path).suffix.lower()) not in ("", ".html", ".htm"):
            raise InvalidError(
                f"{os.fspath(path)}: a page is saved as HTML, not as {suffix}. For a picture, a sound or a video, "
                "use ds.crab.save(path)"
            )
        head = f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{self._title}</title>'
        Path(path).write_text(f"{head}<body>{self._repr_html_()}</body></html>\n", encoding="utf-8")


def _text(value: Any) -> str:
    return escape(printable(value, 300))


def _embedded(mime_type: str, content: bytes) -> str:
    return f"data:{mime_type};base64,{base64.b64encode(content).decode()}"


def _scale_bar(dataset: xr.Dataset, dim: Hashable, width: int) -> str:
    """Give a bar for a thumbnail of some width. Each has its own, since large pictures are shrunk."""
    size = views.pixel_size(dataset, dim)
    across = dataset.sizes[dim] * (size or 1)
    length = views.round_length(max(across * 0.6, size or 1))
    power = min(max(math.floor(math.log10(length * 1.001) / 3), -3), 1) if size else 0
    unit = ("nm", "\u00b5m", "mm", "m", "km")[power + 3] if size else "px"
    bar = f'<i style="width:{length / across * width:.2f}px"></i>'
    return f'<span class="crab-scale">{bar}{length / 1000.0**power:g} {unit}</span>'


def _thumbnail(dataset: xr.Dataset) -> tuple[Image.Image, str]:
    """Give a small picture, and its scale bar if it shows space."""
    if not main_array(dataset := views.one_entry(dataset)).size:
        return Image.new("L", (1, 1), 255), ""
    dataset, roles = views.first_view(dataset)
    array = main_array(dataset)
    if roles.rows is None:
        count = array.sizes[roles.columns]
        lows, highs = views.envelope(array, roles, np.arange(0, count, -(-count // _THUMBNAIL)))
        levels = np.linspace(np.nanmax(highs), np.nanmin(lows), 60)[:, None]
        reach = abs(levels[0] - levels[1]) / 2
        inked = (lows[0] - reach <= levels) & (levels <= highs[0] + reach)
        return Image.fromarray(np.where(inked, 60, 235).astype(np.uint8)), ""
    array = views.thinned(array, roles, 4 * _THUMBNAIL)
    values = views.load(array, roles.dims)
    pixels = views.to_bytes(values, *views.value_range(array, values))
    if not roles.image:
        return Image.fromarray(pixels[::-1]).resize((_THUMBNAIL, 90)), ""
    picture = Image.fromarray(pixels)
    picture.thumbnail((_THUMBNAIL, _THUMBNAIL))  # never enlarged, so that sizes compare
    return picture, _scale_bar(dataset, roles.columns, picture.width)


def _figure(dataset: xr.Dataset, region: Any) -> str:
    (picture, bar), udt = (
        _thumbnail(dataset),
        str(dataset["entry"].values) if "entry" in dataset.coords else "",
    )
    picture.save(png := io.BytesIO(), "PNG")
    caption = elided(udt.split("__")[-1], 18) + ("" if region is None else f" #{region}")
    image = f'<img src="{_embedded("image/png", png.getvalue())}" alt="{_text(udt)}" title="{_text(udt)}">'
    return f"<figure>{image}{bar}<figcaption>{_text(caption)}</figcaption></figure>"


def gallery(dataset: xr.Dataset, by: str | None, limit: int) -> HtmlPage:
    count = dataset.sizes.get("entry", 1)
    boxes = by is not None and (by not in dataset.variables or dataset[by].dims not in ((), ("entry",)))
    if by is None:
        groups = pd.Series(["All entries"] * count, dtype=object)
    else:
        groups = (
            field_of(region_table(dataset), by)
            if boxes
            else pd.Series(np.broadcast_to(values_of(dataset[by]), count))
        )
    # Each variable is sliced again for each picture.
    dataset = dataset.drop_vars({"mask", "labels"} - {main_array(dataset).name}, errors="ignore")
    codes, names = pd.factorize(groups, sort=True)
    sections, colours = [], labelling.colours_of(names)
    for code in [*range(len(names)), -1]:
        if len(members := groups.index[codes == code]):
            name, shown = names[code] if code >= 0 else None, members[: max(limit, 0)]
            figures = [
                _figure(crop(dataset, item, 0), item)
                if boxes
                else _figure(dataset.isel(entry=item, missing_dims="ignore"), None)
                for item in shown
            ]
            tally = (
                f"{len(shown):,} of {len(members):,}" if len(shown) < len(members) else f"{len(members):,}"
            )
            title = _text(f"No {by}" if name is None else name)
            heading = f'<h3 style="border-color:{colours[name]}">{title}<small>{tally}</small></h3>'
            sections.append(f"{heading}<div>{''.join(figures)}</div>")
    return HtmlPage("CRAB gallery", "".join(sections) or "<p>No entries.</p>")


def _rate(dataset: xr.Dataset, dim: Any) -> float:
    with suppress(InvalidError):
        return clips.time_axis(dataset, dim).rate(dataset)  # gaps do not count
    coordinate = dataset[dim]
    span = (coordinate[-1].values - coordinate[0].values) / max(coordinate.size - 1, 1)
    step = dataset.variables.get(f"{dim}_step")
    if coordinate.dtype.kind in "mM":
        span = span / np.timedelta64(1, "s")
    elif step is not None:
        span = span * step.values
    else:
        span = span * {"s": 1, "ms": 1e-3}.get(coordinate.attrs.get("units", ""), np.nan)
    return 1 / abs(float(span)) if abs(span) > 0 else 0.0


def _video(array: xr.DataArray, roles: views.Roles, time: Any, rate: float) -> str:
    if (count := array.sizes[time]) > _MOST_FRAMES:
        raise InvalidError(f"{count:,} frames are too many to embed; select at most {_MOST_FRAMES:,}")
    array = views.thinned(array.isel({d: 0 for d in array.dims if d not in (time, *roles.dims)}), roles, 1280)
    first = views.load(array.isel({time: 0}), roles.dims)
    limits = (0.0, 255.0) if array.dtype == np.uint8 else views.value_range(array, first)

    def frames() -> Iterator[np.ndarray]:
        for start in range(0, count, 16):
            for frame in views.load(array.isel({time: slice(start, start + 16)}), [time, *roles.dims]):
                pixels = np.atleast_3d(frame if frame.dtype == np.uint8 else views.to_bytes(frame, *limits))[
                    ..., :3
                ]
                # Browsers play only even sizes.
                yield np.pad(pixels, [(0, first.shape[0] % 2), (0, first.shape[1] % 2), (0, 0)], "edge")

    shape = [size + size % 2 for size in first.shape[:2]] + [1 if roles.channel is None else 3]
    content = encode_video(frames(), shape, min(max(rate or 25.0, 0.1), 240.0), 20)
    return f'<video controls loop src="{_embedded("video/mp4", content)}"></video>'


def _audio(array: xr.DataArray, time: Any, rate: float) -> str:
    import soundfile

    if array.size > _MOST_SOUND:
        raise InvalidError(f"{array.size:,} samples are too many to embed; select at most {_MOST_SOUND:,}")
    if not 3000 <= rate <= 384000:
        raise InvalidError(f"browsers play sound at 3,000 to 384,000 samples a second, and this has {rate:g}")
    values = np.nan_to_num(
        views.load(array, [time, *(d for d in array.dims if d != time)]).astype(np.float32)
    )
    values = values.reshape(len(values), -1)
    values = values - values.mean(axis=0) if values.shape[1] <= 2 else values.mean(axis=1) - values.mean()
    soundfile.write(
        wav := io.BytesIO(), values * (0.9 / (np.abs(values).max() or 1)), round(rate), "PCM_16", format="WAV"
    )
    return f'<audio controls src="{_embedded("audio/wav", wav.getvalue())}"></audio>'


def play(dataset: xr.Dataset) -> HtmlPage:
    dataset = views.one_entry(dataset)
    array = main_array(dataset)
    roles = views.roles_of(array)
    time = next((dim for dim in array.dims if views.domain_of(array, dim).kind == "temporal"), None)
    if time is None or (roles.rows is not None and not roles.image):
        raise InvalidError(f"only video and sound can be played, and this has the axes {array.dims}")
    rate = _rate(dataset, time)
    return HtmlPage(
        "CRAB player", _video(array, roles, time, rate) if roles.image else _audio(array, time, rate)
    )
