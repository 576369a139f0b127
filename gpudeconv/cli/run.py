"""gpudeconv run"""

from pathlib import Path
from typing import Annotated, Any

import typer

from gpudeconv.cli import flags
from gpudeconv.pipeline import config as configs
from gpudeconv.pipeline import console, dry_run, runner, settings
from gpudeconv.pipeline.settings import FIELDS


@flags.with_settings(FIELDS)
def run(
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A TOML file whose keys are these flags, or a result's record. Flags override it.",
            rich_help_panel=settings.FILES,
        ),
    ] = None,
    **typed: Any,
) -> None:
    """Restore images. The PSF comes from the optics that a file states, or from the flags."""
    chosen, pinned = configs.overridden(config, settings.from_flags(typed))
    if chosen.dry_run:
        raise typer.Exit(
            not dry_run.passes(chosen, console, lambda line: print(console.printable(line)))
        )
    if any(outcome.status == "failed" for outcome in runner.run(chosen, pinned, console)):
        raise typer.Exit(1)
