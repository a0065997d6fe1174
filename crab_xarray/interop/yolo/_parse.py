"""Finding a set's label files and class names, and reading their lines."""

from __future__ import annotations

import math
import os
import posixpath
import re
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import yaml

from crab_xarray.errors import InvalidError, MissingFileError, printable, quoted
from crab_xarray.interop import base
from crab_xarray.interop._boxes import shapes

Names = str | os.PathLike[str] | Sequence[str] | Mapping[int, str]
TASKS = ("detect", "segment")
_LISTS = ("classes.txt", "*.names", "_darknet.labels")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_HEADING = re.compile(
    r"#.*|.*:|((class|label|species)[ _]?)?(names?|list)|class(es)?|labels?|species", re.IGNORECASE
)
_FAR = 2  # a fraction may pass the border, but not by a whole picture


class Classes(NamedTuple):
    names: dict[int, str]
    points: tuple[int, int] | None = None  # of a pose: how many, and the numbers of each
    label: str = "names="


class Line(NamedTuple):
    file: base.SourceFile
    number: int
    values: list[float]
    pointed: bool  # the last is spelt as a fraction, as no track is

    def fault(self, cause: str) -> InvalidError:
        return InvalidError(f"{self.file.label}: line {self.number}: {cause}")


def check_task(task: str | None) -> None:
    if task not in (None, *TASKS):
        raise InvalidError(f"task must be 'detect' or 'segment', not {quoted(task)}")


def is_yaml(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def _from_yaml(file: base.SourceFile, text: str) -> Classes | None:
    if not re.search(r"""names["']?\s*:""", text):
        return None
    try:
        # This loader makes only text, lists and maps, so that a class called "no" or "007" stays so.
        content = yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as error:
        raise InvalidError(
            f"{file.label}: is not YAML: {printable(' '.join(str(error).split()), 200)}"
        ) from None
    if not isinstance(content, dict) or (names := content.get("names")) is None:
        return None
    pairs = [(str(n), name) for n, name in enumerate(names)] if isinstance(names, list) else None
    pairs = list(names.items()) if isinstance(names, dict) else pairs
    if pairs is None or not all(re.fullmatch(r"\d{1,9}", n) and isinstance(name, str) for n, name in pairs):
        raise InvalidError(f"{file.label}: names is neither a list of texts nor a map from number to text")
    if isinstance(count := content.get("nc"), str) and count and count != str(len(pairs)):
        raise InvalidError(f"{file.label}: nc is {quoted(count)}, but there are {len(pairs)} names")
    points = None
    if shape := content.get("kpt_shape"):
        texts = isinstance(shape, list) and all(isinstance(part, str) for part in shape)
        if not texts or not re.fullmatch(r"\d{1,4} [23]", " ".join(shape)):
            raise InvalidError(f"{file.label}: kpt_shape is not a count of points followed by 2 or 3")
        points = int(shape[0]), int(shape[1])
    return Classes({int(n): name.encode(errors="replace").decode() for n, name in pairs}, points, file.label)


def classes_in(file: base.SourceFile, encoding: str | None) -> Classes | None:
    text = base.read_text(file, encoding)
    if is_yaml(file.name):
        return _from_yaml(file, text)
    # A spreadsheet adds separators for empty cells, and quotes a name that has one.
    names = [name for line in text.split("\n") if (name := line.strip().rstrip(",;\t "))]
    names = [n[1:-1].replace('""', '"') if re.fullmatch(r'"(?:[^"]|"")++"', n) else n for n in names]
    if names and _HEADING.fullmatch(names[0]):
        raise InvalidError(
            f"{file.label}: {quoted(names[0])} looks like a heading, which would shift every class by one; "
            "remove it, or give the classes as a list in names="
        )
    return Classes(dict(enumerate(names)), None, file.label) if names else None


def given_classes(names: Names, encoding: str | None, options: Any) -> Classes:
    if not isinstance(names, str | os.PathLike):
        pairs = names.items() if isinstance(names, Mapping) else enumerate(names)
        return Classes({int(number): str(name) for number, name in pairs})
    with base.Files(names, options) as files:
        if not (found := files.lone and classes_in(files.lone, encoding)):
            raise InvalidError(f"{files.label}: is no data.yaml or classes.txt with class names")
    return found


def classes_by_folder(files: base.Files, encoding: str | None) -> dict[str, list[Classes]]:
    """Give the class names that each folder declares. YAML comes before a list, and data.yaml before others."""
    if files.lone:
        around = [files.get(name) for name in ("data.yaml", "dataset.yaml", "classes.txt", "obj.names")]
        candidates = [file for file in around if file]
    else:
        candidates = files.find("*.yaml", "*.yml", *_LISTS)
    ranked: dict[str, dict[tuple[bool, bool], list[Classes]]] = {}
    for file in candidates:
        if found := classes_in(file, encoding):
            rank = is_yaml(file.name), file.stem.lower() == "data"
            ranked.setdefault(posixpath.dirname(file.path), {}).setdefault(rank, []).append(found)
    return {folder: ranks[max(ranks)] for folder, ranks in ranked.items()}


def classes_for(file: base.SourceFile, declared: dict[str, list[Classes]]) -> Classes | None:
    """Give the names from the nearest folder above a label file, or else the only ones."""
    folder = posixpath.dirname(file.path)
    while folder and folder not in declared:
        folder = posixpath.dirname(folder)
    found = declared.get(folder) or [classes for some in declared.values() for classes in some]
    if other := next((classes for classes in found if classes[:2] != found[0][:2]), None):
        raise InvalidError(
            f"{found[0].label} and {other.label} name the classes differently; choose one as names="
        )
    return found[0] if found else None


def _cells(line: str) -> list[str]:
    """Split a line at spaces or, as a spreadsheet would have it, at tabs, semicolons or commas."""
    cells = [cell for cell in re.split(r'[\s;|"]+', line.replace("\u2212", "-")) if cell.strip(",")]
    if len(cells) >= 5 and not any(cell[-1] == "," or cell.count(",") > 1 for cell in cells):
        return cells
    if '"' in line:
        return [cell.strip() for _, row in base.split_rows(line, ",") for cell in row if cell.strip()]
    return [part for cell in cells for part in cell.split(",") if part]


def lines_of(file: base.SourceFile, encoding: str | None) -> list[Line]:
    lines: list[Line] = []
    title = None
    for number, text in enumerate(base.read_text(file, encoding).split("\n"), 1):
        if not (cells := _cells(text)) or cells[0].startswith("#"):
            continue
        odd = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        if odd and not lines and odd[0] == cells[0] and len(cells) - len(odd) < 4:
            title = title or Line(file, number, [], False).fault(f"{quoted(odd[0])} is not a number")
            continue
        values = [] if odd else [float(cell.replace(",", ".")) for cell in cells]
        lines.append(line := Line(file, number, values, not cells[-1].isdecimal()))
        if odd:
            raise line.fault(f"{quoted(odd[0])} is not a number")
        if len(values) < 5:
            raise line.fault(f"it has {len(values)} numbers, but a box needs 5")
        if not (0 <= values[0] < 1e9 and values[0].is_integer()):
            raise line.fault(f"the class is {quoted(cells[0])}, and not a whole number from 0")
    if title and not lines:
        raise title
    return lines


def _starts_as_labels(file: base.SourceFile) -> bool:
    for line in base.read_text(file, limit=4096).split("\n")[:5]:
        cells = _cells(line)[:5]
        if len(cells) == 5 and cells[0].isdecimal() and all(map(_NUMBER.fullmatch, cells)):
            return all(abs(float(cell.replace(",", "."))) <= _FAR for cell in cells[1:])
    return False


def key_of(path: str) -> str:
    """Give a path in a form that a picture and its label file share."""
    *folders, name = path.casefold().split("/")
    last = max((at for at, folder in enumerate(folders) if folder in ("images", "labels")), default=None)
    if last is not None:
        folders[last] = "images"
    return "/".join([*folders, posixpath.splitext(name)[0]])


def _texts(files: base.Files) -> list[base.SourceFile]:
    return [file for file in files.find("*.txt") if file.name.lower() != "classes.txt"]


def label_files(files: base.Files) -> list[base.SourceFile]:
    if files.lone:
        return [files.lone]
    pictures, texts = {key_of(file.path) for file in files.media("picture")}, _texts(files)

    def is_labels(file: base.SourceFile) -> bool:
        *folders, name = file.path.lower().split("/")
        if key_of(file.path) in pictures:
            return True
        if name.startswith(("readme", "licen")) or name in ("train.txt", "val.txt", "valid.txt", "test.txt"):
            return False
        return "labels" in folders or not file.size or _starts_as_labels(file)

    if not (found := list(filter(is_labels, texts))) and not any(
        map(is_yaml, (f.name for f in files.find()))
    ):
        raise MissingFileError(f"{files.label}: holds no YOLO label files")
    return found


def recognise(files: base.Files) -> str | None:
    for file in islice((file for file in files.find("*.yaml", "*.yml") if is_yaml(file.name)), 10):
        text = base.read_text(file, limit=2**16)
        if re.search(r"(?m)^names\s*:", text) and re.search(r"(?m)^(train|val|nc)\s*:", text):
            return f"the set that {file.name} describes"
    texts = [file for file in _texts(files) if file.name.lower().endswith(".txt")]
    if any(map(_starts_as_labels, islice((file for file in texts[:500] if file.size), 20))):
        return f"{len(texts):,} label file{'s' * (len(texts) > 1)}"
    return None


def _is_track(value: float, least: int = 0) -> bool:
    return least <= value < 1e15 and value.is_integer()


class Reading:
    """Tells what follows a line's shape. One line can leave that open, so all lines of a set have a say."""

    def __init__(self, lines: Sequence[tuple[Line, Classes | None]], task: str | None) -> None:
        self._task = task
        ends = [(line, self._spare(line, classes)) for line, classes in lines]
        self._scores = any(not _is_track(line.values[-1]) for line, spare in ends if spare == 1)
        odd = [line for line, spare in ends if spare is None]
        whole = all(_is_track(line.values[-1]) for line in odd)
        self._tracked = whole and any(line.values[-1] >= 2 for line in odd)
        self._unclear = whole and not any(line.pointed or len(line.values) > 7 for line in odd)

    def _spare(self, line: Line, classes: Classes | None) -> int | None:
        """Count the numbers after the shape; None if there may be none or two."""
        count = len(line.values)
        if classes and classes.points:
            return count - 5 - math.prod(classes.points)
        if self._task == "detect" or count < 7:
            return count - 5
        return 0 if self._task == "segment" and count == 7 else None if count % 2 else 1

    def record(self, line: Line, classes: Classes | None) -> dict[str, Any]:
        """Give a line's columns, with coordinates as fractions."""
        number, *values = line.values
        record: dict[str, Any] = {"label": str(int(number)), "class": int(number)}
        if classes and number not in classes.names:
            raise line.fault(
                f"class {int(number)} has no name in {classes.label}, which has {len(classes.names)}"
            )
        if (spare := self._spare(line, classes)) is None:
            spare = 2 * (self._tracked or _is_track(values[-1], 2))
            if not spare and self._unclear:
                raise line.fault(
                    "it may be a tracked box or a triangle; say which with task= (detect or segment)"
                )
        if not 0 <= spare <= 2:
            raise line.fault(
                f"it has {len(line.values)} numbers, which is not a box"
                + " and its key points" * bool(classes and classes.points)
            )
        if spare == 2 or (spare and _is_track(values[-1], 2 if self._scores or line.pointed else 0)):
            if not _is_track(track := values.pop()):
                raise line.fault(f"the track is {track}, and not a whole number")
            record["track"], spare = int(track), spare - 1
        if spare:
            record["score"] = values.pop()
            if not 0 <= record["score"] <= 1:
                raise line.fault(f"the confidence is {record['score']}, and not from 0 to 1")
        if not max(map(abs, values)) <= _FAR:
            raise line.fault(
                f"{max(values, key=abs):g} is no fraction of the picture's size; are these pixels?"
            )
        if classes:
            record["label"] = classes.names[int(number)] or record["label"]
        return record | _shape(values, classes.points if classes else None)


def _shape(values: list[float], points: tuple[int, int] | None) -> dict[str, Any]:
    found = {}
    if points or len(values) == 4:
        x, y, width, height = values[:4]
        left, top, right, bottom = x - width / 2, y - height / 2, x + width / 2, y + height / 2
        if points:
            each = (values[at : at + points[1]] for at in range(4, len(values), points[1]))
            triples = (
                (
                    a,
                    b,
                    int(seen[0]) if seen and seen[0].is_integer() else seen[0] if seen else 2 * bool(a or b),
                )
                for a, b, *seen in each
            )
            found["keypoints"] = shapes.dumps([value for triple in triples for value in triple])
    else:
        left, top, right, bottom = min(values[::2]), min(values[1::2]), max(values[::2]), max(values[1::2])
        found["segmentation"] = shapes.dumps([values])
    return {"x_start": left, "x_stop": right, "y_start": top, "y_stop": bottom, **found}
