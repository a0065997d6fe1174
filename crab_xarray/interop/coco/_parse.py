"""From COCO's lists to records of images and of boxes."""

from __future__ import annotations

import json
import re
from typing import Any, NamedTuple

from crab_xarray.errors import InvalidError, quoted
from crab_xarray.interop import base
from crab_xarray.interop._boxes import shapes
from crab_xarray.interop._boxes.incoming import OWN, TAKEN

Record = dict[str, Any]
IMAGE_KEYS = ("coco_url", "flickr_url", "license")  # these keep their names; other keys of an image get IMAGE
IMAGE = "image_"
# Columns of `read` that describe the file, and are no fields.
STRUCTURE = ("id", "image_id", "category_id", "image_width", "image_height", "date_captured", "fps")
_IMAGE_OWN = ("id", "file_name", "width", "height", "date_captured", "video_id", "frame_index")
_BOX_OWN = ("id", "image_id", "category_id", "bbox", "segmentation", "score", "track_id")
_KEPT_FREE = {*TAKEN, *STRUCTURE} - {"annotator", "predicted"}
_LISTS = re.compile(r'"(images|annotations|categories)"\s*:\s*\[')
_KEYS = re.compile(r'"(image_id|category_id|bbox|file_name|coco_url|supercategory)"\s*:')
_HEAD = 2**18


class Image(NamedTuple):
    name: str
    video: str | None
    date: str | None
    columns: Record  # of each of its boxes


class Lists(NamedTuple):
    """What annotations refer to, by id."""

    images: dict[str, Image]
    categories: dict[str, Record]


def _looks_right(file: base.SourceFile, encoding: str | None = None) -> bool:
    """Many JSON files have a list called annotations, so two signs are needed."""
    head = base.read_text(file, encoding, _HEAD)
    lists, keys = set(_LISTS.findall(head)), set(_KEYS.findall(head))
    return len(lists) + bool(keys) > 1 or ("image_id" in keys and len(keys) > 1)


def recognise(files: base.Files) -> str | None:
    found = list(filter(_looks_right, files.find("*.json")[:100]))
    return f"{len(found)} COCO file{'s' * (len(found) > 1)}" if found else None


def load(file: base.SourceFile, encoding: str | None, required: bool) -> Any:
    """Give a COCO object or a list of results; None for another file, unless one is ``required``."""
    if not required and not _looks_right(file, encoding):
        return None
    try:
        content = json.loads(base.read_text(file, encoding), strict=False)
    except json.JSONDecodeError as error:
        raise InvalidError(
            f"{file.label}: line {error.lineno}: is not JSON, or is cut short: {error.msg}"
        ) from None
    except RecursionError:
        raise InvalidError(f"{file.label}: its JSON is nested too deep") from None
    except InvalidError:
        raise
    except ValueError as error:
        raise InvalidError(f"{file.label}: is not JSON: {error}") from None
    if isinstance(content, list) or (isinstance(content, dict) and {"images", "annotations"} & set(content)):
        return content
    if required:
        raise InvalidError(f"{file.label}: is not COCO: it has no list of images or annotations")
    return None


def _key(value: Any) -> str:
    """Give an id so that 7, 7.0 and "7" are one."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _number(value: Any, what: str, whole: bool = False) -> Any:
    if value is None or value == "":
        return None
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = float("nan")
    if not abs(number) < 1e15 or (whole and not (number >= 0 and number.is_integer())):
        raise InvalidError(f"{what} is {quoted(value)}, which is not a {'whole ' * whole}number")
    return int(number) if whole else number


def _items(content: Any, name: str, label: str) -> list[Record]:
    items = content if isinstance(content, list) else content.get(name) or []
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise InvalidError(f"{label}: {quoted(name)} is not a list of objects")
    return items


def _by_id(content: Record, name: str, label: str) -> dict[str, Record]:
    found: dict[str, Record] = {}
    for item in _items(content, name, label):
        if found.setdefault(_key(item.get("id")), item) != item:
            raise InvalidError(f"{label}: two of its {name} have the id {quoted(item.get('id'))}")
    return found


def _text(item: Record, *keys: str) -> str | None:
    value = next((item[key] for key in keys if item.get(key) not in (None, "")), None)
    return None if value is None else str(value).encode(errors="replace").decode()


def _image(item: Record, videos: dict[str, Record], licences: dict[str, str | None]) -> Image:
    video = videos.get(_key(item.get("video_id"))) if item.get("video_id") is not None else None
    frame = _number(item.get("frame_index"), "frame_index", whole=True)
    film = _text(video, "file_name", "name") if video and frame is not None else None
    name = _text(item, "file_name") or (_text(item, "coco_url", "flickr_url") or "").split("?")[0]
    if not (name := name or film or _text(item, "name") or ""):
        raise InvalidError("it has no file_name")
    fps = _number((video or {}).get("annotation_fps"), "its video's annotation_fps")
    columns = {"file": name, "frame": frame, "date_captured": _text(item, "date_captured")}
    for side in ("width", "height"):
        columns[IMAGE + side] = _number(item.get(side, (video or {}).get(side)), side)
    columns["fps"] = fps if fps and fps > 0 else None
    for key, value in item.items():
        if key not in _IMAGE_OWN and value not in (None, "", [], {}):
            value = licences.get(_key(value), value) if key == "license" else value
            columns[key if key in IMAGE_KEYS else IMAGE + key] = value
    kept = {key: value for key, value in columns.items() if value is not None}
    return Image(name, film, _text(item, "date_captured"), kept)


def lists_of(content: Record, label: str) -> Lists:
    videos, images = _by_id(content, "videos", label), {}
    terms = content.get("licenses")
    licences = {
        _key(item.get("id")): _text(item, "name", "url")
        for item in (terms if isinstance(terms, list) else [])
        if isinstance(item, dict)
    }
    for key, item in _by_id(content, "images", label).items():
        try:
            images[key] = _image(item, videos, licences)
        except InvalidError as error:
            raise InvalidError(f"{label}: image {quoted(item.get('id'))}: {error}") from None
    return Lists(images, _by_id(content, "categories", label))


def _shape(item: Record) -> Record:
    shape, box = item.get("segmentation") or None, item.get("bbox")
    if shape and shapes.are_numbers(shape, 2):
        shape = [shape]  # the VGG annotator leaves out the outer list
    shape = [ring for ring in shape if ring] if isinstance(shape, list) else shape
    found: Record = {"segmentation": shapes.dumps(shape)} if shape else {}
    if isinstance(shape, dict) and "counts" in shape and shapes.runs(shape) is None:
        raise InvalidError("the counts of its mask do not fill the mask's size")
    if box is None or box == []:
        corners = shapes.bounds(shape)
        if shape and not corners:
            raise InvalidError("it has no bbox, and its segmentation gives none")
    elif not isinstance(box, list) or len(box) != 4 or None in box or "" in box:
        raise InvalidError(f"its bbox is {quoted(box)}, and not x, y, width and height")
    else:
        x, y, width, height = (_number(value, "a value of its bbox") for value in box)
        corners = x, y, x + width, y + height
    return found | dict(zip(("x_start", "y_start", "x_stop", "y_stop"), corners or (), strict=False))


def _box(item: Record, lists: Lists, losses: base.Losses) -> Record:
    record: Record = {key: item.get(key) for key in ("id", "image_id", "category_id")}
    if item.get("category_id") is not None:
        category = lists.categories.get(key := _key(item["category_id"]))
        if category is None:
            losses.count("annotations have a category that is not listed, so its id is their label", 1, key)
        if not (category := category or {}).get("unlabelled"):
            record["label"] = _text(category, "name") or key
        if (above := _text(category, "supercategory")) not in (None, "none"):
            record["supercategory"] = above
    track = item.get("track_id")
    record["track"] = (
        int(key) if re.fullmatch(r"\d{1,15}", key := _key(track)) else None if key == "-1" else track
    )
    record["score"] = _number(item.get("score"), "its score")
    for key, value in item.items():
        if key not in _BOX_OWN and value is not None and value != [] and value != {}:
            name = key.encode(errors="replace").decode() or "unnamed"
            odd = key == "predicted" and not isinstance(value, bool)
            record[OWN + name if odd or name.removeprefix("field_") in _KEPT_FREE else name] = value
    return record | _shape(item)


def boxes_of(
    content: Any, lists: Lists, label: str, losses: base.Losses
) -> list[tuple[Image | None, Record]]:
    found = []
    for number, item in enumerate(_items(content, "annotations", label), 1):
        image = lists.images.get(_key(item.get("image_id")))
        try:
            found.append((image, (image.columns if image else {}) | _box(item, lists, losses)))
        except InvalidError as error:
            which = f"the annotation with id {quoted(item['id'])}" if "id" in item else f"annotation {number}"
            raise InvalidError(f"{label}: {which}: {error}") from None
    return found
