"""The commands that convert to and from other formats. Their choices and options come from the formats."""

from __future__ import annotations

import re
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import crab_xarray as cx
from crab_xarray.cli import output
from crab_xarray.errors import InvalidError, printable

if TYPE_CHECKING:
    from crab_xarray.interop.base import Format, Option

_NAMED, _HELPING = "crab_xarray.format", "crab_xarray.helping"


class _Exchange(click.Command):
    """A command that loads the formats only when it is run, so that the other commands start quickly."""

    @cached_property
    def loaded(self) -> tuple[dict[str, Format], dict[str, str]]:
        from crab_xarray.interop.base._format import load_formats

        return load_formats()

    @cached_property
    def options(self) -> dict[str, dict[str, Option]]:
        """For each format that has this command, its options by flag."""
        from crab_xarray.interop.base._format import function_of, options_of

        return {
            name: {str(option.flag): option for option in options_of(format, str(self.name))}
            for name, format in self.loaded[0].items()
            if function_of(format, str(self.name))
        }

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_NAMED] = next((word.lower() for word in args if word.lower() in self.options), None)
        return super().parse_args(ctx, args)

    def _offered(self, names: list[str]) -> Iterator[click.Option]:
        taken = {"-h", "--help", *(flag for parameter in self.params for flag in parameter.opts)}
        for flag, option in (item for name in names for item in self.options[name].items()):
            if flag not in taken:
                taken.add(flag)
                users = [name for name in names if flag in self.options[name]]
                choices = "|".join(option.type) if isinstance(option.type, tuple) else None
                yield click.Option(
                    [f"{flag}/--no-{flag[2:]}" if option.type is bool else flag, _key(flag)],
                    metavar=f"[{choices}]" if choices else {int: "N", float: "NUMBER"}.get(option.type),
                    multiple=option.multiple,
                    help=f"{', '.join(users)}: {option.help}" if len(users) < len(names) else option.help,
                )

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        if _NAMED not in ctx.meta:
            return super().get_params(ctx)
        # Where two formats spell one flag differently, the one that is named decides.
        named = ctx.meta[_NAMED]
        names = sorted(self.options, key=lambda name: name != named)
        return [
            *self._offered(names[:1] if ctx.meta.get(_HELPING) and named else names),
            *super().get_params(ctx),
        ]

    def format_help(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        ctx.meta.setdefault(_NAMED, None)
        ctx.meta[_HELPING] = True
        super().format_help(ctx, formatter)
        rows = [(name, self.loaded[0][name].title) for name in self.options]
        rows += [(name, f"(does not load: {printable(why, 200)})") for name, why in self.loaded[1].items()]
        with formatter.section("Formats"):
            formatter.write_dl(rows)

    def format_named(self, name: str) -> Format:
        found, broken = self.loaded
        if name in broken:
            raise click.ClickException(f"the format {name} does not load: {printable(broken[name])}")
        if name not in self.options:
            raise click.UsageError(f"{printable(name)!r} is not one of {', '.join(self.options)}")
        return found[name]

    def keywords(self, name: str, given: dict[str, Any], **offered: Any) -> dict[str, Any]:
        """Give a format's keywords: the options that were typed, and those ``offered`` that it takes."""
        from crab_xarray.interop.base._format import keywords_of

        context, own = click.get_current_context(), self.options[name]
        wanted = keywords_of(self.format_named(name), str(self.name))
        found = {key: value for key, value in offered.items() if key in wanted and value is not None}
        for flag in dict.fromkeys(flag for options in self.options.values() for flag in options):
            if context.get_parameter_source(_key(flag)) is not ParameterSource.COMMANDLINE:
                continue
            if flag not in own:
                raise click.UsageError(f"{flag} does not apply to {name}")
            found[own[flag].name] = _converted(own[flag], given[_key(flag)])
        flags = {option.name: flag for flag, option in own.items()}
        if missing := [key for key, required in wanted.items() if required and key not in found]:
            raise click.UsageError(f"{name} needs {flags.get(missing[0], '--' + missing[0])}")
        return found

    @contextmanager
    def speaking_of_flags(self, name: str) -> Iterator[None]:
        """Turn the keywords that an error or a warning advises into the options that can be typed."""
        flags, show = {option.name: flag for flag, option in self.options[name].items()}, warnings.showwarning

        def flag(found: re.Match[str]) -> str:
            return flags[found[1]] + (found[2] and f" {found[2]}") if found[1] in flags else found[0]

        def reworded(message: object) -> str:
            return re.sub(r"(?<= )(\w+)=(?:True)?('?)", flag, str(message))

        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *more, **named: show(reworded(message), *more, **named)
                yield
        except cx.CrabError as error:
            error.args = (reworded(error),)
            raise


def _key(flag: str) -> str:
    return "given" + re.sub(r"\W", "_", flag)


def _converted(option: Option, value: Any) -> Any:
    kind = click.Choice(option.type) if isinstance(option.type, tuple) else option.type
    convert = click.types.convert_type(kind)
    try:
        values = [convert(item) for item in (value if isinstance(value, tuple) else [value])]
    except click.BadParameter as error:
        raise click.BadParameter(error.message, param_hint=option.flag) from None
    return tuple(values) if option.multiple else values[-1]


def _line(*words: str) -> str:
    return printable(shlex.join(["crab-xarray", *words]))


def _recognised(source: str, target: str, storage_options: dict[str, Any]) -> str:
    """Say what a source holds, and give its format if there is just one."""
    from crab_xarray.interop import base

    found = base.recognise(source, storage_options)
    for name, words in found.items():
        click.echo(f"Found {import_.loaded[0][name].title}: {printable(words)}")
    if len(found) == 1:
        return next(iter(found))
    if found:
        choices = " or ".join(_line("import", name, source, target) for name in found)
        raise InvalidError(f"{source}: holds several formats; name one, as in {choices}")
    with base.Files(source, storage_options) as files:
        media = [file for file in files.find() if file.kind]
        hint = f"; to store media without annotations, see {_line('pack', '--help')}" if media else ""
        if any(file.name.endswith(".parquet") for file in files.find()):
            hint = f"; if it is CRAB already, try {_line('info', source)}"
        hint += "".join(f"; passed over: {skipped}" for skipped in files.skipped[:1])
        raise InvalidError(
            f"{files.label}: no format was recognised{hint}. To learn why one does not fit, put its name "
            f"before SOURCE: {', '.join(import_.options)}"
        )


def _counted(report: Any) -> str:
    entries = f"{report.entries:,} entr{'y' if report.entries == 1 else 'ies'} and " if report.entries else ""
    return f"{entries}{report.annotations:,} annotation{'s' * (report.annotations != 1)}"


@click.command("import", cls=_Exchange)
@click.argument("words", nargs=-1, metavar="[FORMAT] SOURCE TARGET")
@output.storage_option
def import_(words: tuple[str, ...], storage_options: dict[str, Any], **given: Any) -> None:
    """Convert from another format to CRAB.

    SOURCE is a file, a folder or a zip archive, whose FORMAT is recognised if it is not named. TARGET is a
    deposit's folder, or with --deposit a new annotation file. Name a format to see only its options here.
    """
    from crab_xarray.interop.base import Report
    from crab_xarray.storage.sources import Location

    forgotten = len(words) == 2 and words[0] in import_.options and not Location.of(words[0]).exists()
    if len(words) not in (2, 3) or forgotten:
        raise click.UsageError("give a SOURCE and a TARGET, perhaps after a FORMAT")
    source, target = words[-2:]
    name = words[0].lower() if len(words) == 3 else _recognised(source, target, storage_options)
    convert = import_.format_named(name).to_crab
    assert convert is not None
    with output.progress_bar("Importing") as progress, import_.speaking_of_flags(name):
        keywords = import_.keywords(name, given, storage_options=storage_options, progress=progress)
        if (deposit := keywords.get("dep")) is not None:
            keywords["dep"] = cx.open_deposit(deposit, storage_options=storage_options)
        report = convert(source, target, **keywords)
    if isinstance(report, Report) and not report.entries and not report.rows:
        return click.echo(f"Nothing is new, so nothing was written to {printable(target)}")
    click.echo(f"Wrote {printable(target)}" + (f": {_counted(report)}" if isinstance(report, Report) else ""))
    inside = deposit is None or Location.of(deposit, storage_options).holds(
        Location.of(target, storage_options)
    )
    shown = [deposit or target] if inside else [deposit, target]
    if len(words) == 2 or isinstance(report, Report):
        click.echo(f"Next, try:\n  {_line('info', *shown)}\n  {_line('regions', *shown)}")


@click.command(cls=_Exchange)
@click.argument("format")
@click.argument("source")
@click.argument("target")
@click.option("--udt", help="Only this entry; neuroglancer needs one.")
@output.storage_option
def export(
    format: str, source: str, target: str, udt: str | None, storage_options: dict[str, Any], **given: Any
) -> None:
    """Convert a deposit to another format.

    TARGET is a new folder, or for most formats a .zip or one file of that format. For neurarrow it is a
    .parquet or .arrow file, and for beat a prefix that gets the deposit's declaration. Name a format to see
    only its options here.
    """
    from crab_xarray.interop.base import Report

    convert = export.format_named(name := format.lower()).from_crab
    assert convert is not None
    with output.progress_bar("Exporting") as progress, export.speaking_of_flags(name):
        keywords = export.keywords(name, given, udt=udt, storage_options=storage_options, progress=progress)
        report = convert(
            cx.open_deposit(source, storage_options=storage_options).select(udt), target, **keywords
        )
    click.echo(f"Wrote {printable(target)}" + (f": {_counted(report)}" if isinstance(report, Report) else ""))
