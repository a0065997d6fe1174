"""The ``crab-xarray`` command."""

from __future__ import annotations

import warnings
from typing import Any

import click

import crab_xarray as cx
from crab_xarray.cli import demo, exchanging, extracting, inspecting, merging, packing
from crab_xarray.errors import printable


class _Commands(click.Group):
    """Reports a failure, or a warning, in one line."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", cx.CrabWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {printable(message)}", err=True
            )
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (cx.CrabError, OSError, ImportError) as error:
                text = printable(error).replace("pass overwrite=True", "pass --overwrite")
                raise click.ClickException(text) from None


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(cx.__version__)
def main() -> None:
    """Inspect, check, build and convert CRAB deposits."""


for _module in (demo, exchanging, extracting, inspecting, merging, packing):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            main.add_command(_command)
