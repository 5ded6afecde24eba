"""The command line. Each command imports what it needs as it runs, so that --help is instant."""

import sys
import warnings
from typing import Annotated

import typer

from slotwise import __version__
from slotwise.cli import (
    compile,
    evaluate,
    export,
    fit,
    optimize,
    orders,
    repair,
    reproduce,
    serve,
    simulate,
)
from slotwise.cli.output import printable
from slotwise.errors import InputError, StoreError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in (
    fit.fit,
    evaluate.evaluate,
    optimize.optimize,
    simulate.simulate,
    reproduce.reproduce,
    serve.serve,
    orders.orders,
    export.export,
    repair.repair,
    compile.compile,
):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"slotwise {__version__}")
        raise typer.Exit


@app.callback()
def _before(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Decide which products go in which slots of a page, and learn from every visitor."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal that lacks a character must not end the run
            stream.reconfigure(errors="replace")
    warnings.showwarning = lambda message, *_: print(f"Note: {printable(message)}", file=sys.stderr)
    try:
        app(prog_name="slotwise")
    except (InputError, StoreError) as error:
        print(f"Error: {printable(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        sys.exit("Error: this needs more memory than the machine has free.")
