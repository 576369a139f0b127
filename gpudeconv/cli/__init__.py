"""The gpudeconv command: one file a subcommand, which parses, calls the library and prints."""

import atexit
import gc
import io
import logging
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from gpudeconv._errors import Error, UsageError
from gpudeconv._findings import listen
from gpudeconv._version import __version__
from gpudeconv.cli import flags, manual
from gpudeconv.pipeline import console

COLLECT_AFTER = 50_000  # new objects
_COMMANDS = "run", "info", "psf", "views", "depth", "demo", "doctor", "bench"


def _make_app(names: Sequence[str]) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for name in names:
        command = getattr(import_module(f"{__name__}.{name}"), name)
        summary = str(command.__doc__).splitlines()[0].split(". ")[0].rstrip(".")
        app.command(cls=manual.Command, short_help=f"{summary}.")(command)
    return app


def __getattr__(name: str) -> typer.Typer:
    """`app` has every command. A run sets up only its own, which saves a tenth of a second."""
    if name != "app":
        raise AttributeError(name)
    return _make_app(_COMMANDS)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gpudeconv {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Restore blurred, noisy, coarsely sampled microscopy images, on a GPU or the CPU."""


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:  # the process is ours, and collecting Numba's objects is a tenth of a run
        gc.set_threshold(COLLECT_AFTER)
        atexit.register(gc.freeze)
        if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows knows few characters
            sys.stdout.reconfigure(errors="backslashreplace")
    # Readers log what they also raise.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        with listen(lambda finding: console.say(f"Warning: {finding}")):
            words = flags.with_lists_joined(sys.argv[1:] if arguments is None else arguments)
            typed = [name for name in _COMMANDS if name in words[:1]]
            _make_app(typed or _COMMANDS)(words, prog_name="gpudeconv")
    except Error as error:
        console.say(f"Error: {error}")
        sys.exit(2 if isinstance(error, UsageError) else 1)
