"""How a format describes itself to the commands, and how formats are found."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from typing import Any

from crab_xarray.interop.base._files import Files

GROUP = "crab_xarray.formats"


@dataclass(frozen=True)
class Option:
    """A keyword of a format's function, as an option of the command. It is passed only when given.

    Parameters
    ----------
    name : str
        The keyword.
    help : str
    type : type or tuple of str, default str
        ``str``, ``int``, ``float``, the choices, or ``bool`` for ``--name`` and ``--no-name``.
    flag : str, optional
        The default is the name with dashes.
    multiple : bool, default False
        It can be repeated, and gives a tuple.
    """

    name: str
    help: str
    type: Any = str
    flag: str | None = None
    multiple: bool = False


_TEXT = (
    Option("encoding", "The text's encoding, if it is not Unicode or Windows-1252."),
    Option("decimal", "The decimal mark, where the numbers do not show it.", (".", ",")),
    Option("dayfirst", "Whether 01/02/2024 is in February, where the dates do not show it.", bool),
)
_USUAL = {
    "import": (
        Option("dep", "The deposit that the annotations go on.", flag="--deposit"),
        Option("udt", "The entry that they all go on."),
        Option("media", "The folder or archive that holds the media."),
        Option("annotator", "The email address or ORCID of whoever made the annotations."),
        Option("label_column", "The column that holds the label."),
        Option("label_field", "The field that gets the label."),
        Option("predicted", "Whether a machine made the labels.", bool),
        Option("allow_uris", "Follow paths out of SOURCE that have this prefix.", str, "--allow-uri", True),
        *_TEXT,
    ),
    "export": (
        Option("label_field", "The field that holds the label."),
        Option("label_column", "The column that gets the label."),
        Option("media", "Whether to write the media too.", bool),
        Option("validation", "The share of the entries to set aside for validation.", float),
        Option("split_by", "What stays together on one side.", ("sample", "entry")),
        Option("seed", "Chooses another split.", int),
    ),
}


@dataclass(frozen=True)
class Format:
    """What an entry point of the group ``crab_xarray.formats`` names.

    Parameters
    ----------
    title : str
        The format's name in sentences.
    to_crab : callable, optional
        Takes ``source, target``, and keywords. The usual keywords, such as ``dep``, ``udt``, ``media``,
        ``annotator``, ``storage_options`` and ``progress``, are found in its signature.
    from_crab : callable, optional
        Takes ``dep, target``, and keywords.
    recognise : callable, optional
        Takes `Files`. It says in a few words what it finds of this format, or gives None. It is quick.
    import_options, export_options : sequence of Option
        Further keywords. One that has no default in the signature is required.
    """

    title: str
    to_crab: Callable[..., Any] | None = None
    from_crab: Callable[..., Any] | None = None
    recognise: Callable[[Files], str | None] | None = None
    import_options: Sequence[Option] = ()
    export_options: Sequence[Option] = ()


def function_of(format: Format, command: str) -> Callable[..., Any] | None:
    return format.to_crab if command == "import" else format.from_crab


def keywords_of(format: Format, command: str) -> dict[str, bool]:
    """Give the keywords after the first two parameters, and whether each is required."""
    function = function_of(format, command)
    parameters = list(inspect.signature(function).parameters.values())[2:] if function else []
    return {p.name: p.default is p.empty for p in parameters if p.kind is not p.VAR_KEYWORD}


def options_of(format: Format, command: str) -> list[Option]:
    """Give the usual options that a format's function takes, and its own, each with its flag."""
    keywords = keywords_of(format, command)
    own = format.import_options if command == "import" else format.export_options
    found = {o.name: o for o in _USUAL[command] if o.name in keywords} | {o.name: o for o in own}
    return [replace(o, flag=o.flag or "--" + o.name.replace("_", "-")) for o in found.values()]


def load_formats() -> tuple[dict[str, Format], dict[str, str]]:
    """Give the formats that load, and why each of the others does not."""
    found, broken = {}, {}
    for point in sorted(entry_points(group=GROUP), key=lambda point: point.name):
        try:
            loaded = point.load()
        except Exception as error:  # another package's fault must not stop the rest
            broken[point.name.lower()] = f"{type(error).__name__}: {error}"
            continue
        if isinstance(loaded, Format):
            found[point.name.lower()] = loaded
        else:
            broken[point.name.lower()] = f"{point.value} is not a Format"
    return found, broken


def formats() -> dict[str, Format]:
    """List the installed formats. One that fails to load is left out.

    Returns
    -------
    dict of str to Format
    """
    return load_formats()[0]


def recognise(
    source: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None
) -> dict[str, str]:
    """Tell which of the installed formats a source holds.

    Parameters
    ----------
    source : str or path
        A file, a folder or a zip archive.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    dict of str to str
        For each format's name in `formats`, what was found of it, in a few words.
    """
    found = {}
    with Files(source, storage_options) as files:
        files.find()  # a source that cannot be listed is an error, whatever its format
        for name, format in formats().items():
            with suppress(Exception):  # one format's failure on another's files must not stop the rest
                if format.to_crab and format.recognise and (words := format.recognise(files)):
                    found[name] = words
    return found
