"""gpudeconv run"""

from pathlib import Path
from typing import Annotated, Any

import typer

from gpudeconv.cli import console, flags
from gpudeconv.pipeline import config as configs
from gpudeconv.pipeline import dry_run, record, report, runner, settings
from gpudeconv.pipeline.settings import FIELDS, Settings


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
    given = settings.from_flags(typed)
    stored = configs.load(config) if config else configs.Config({}, {}, [], {})
    base, pinned = dict(stored.settings), stored.chosen
    if given.keys() & {"psf", "beads"}:  # a PSF from the flags replaces the file's, of any kind
        base = {
            k: v
            for k, v in base.items()
            if k not in ("psf", "beads", *flags.of_groups(settings.OPTICS))
        }
    elif given.keys() & set(flags.of_groups(settings.OPTICS)):
        base = {k: v for k, v in base.items() if k not in ("psf", "beads")}
    changed = {name for name, value in given.items() if value != stored.settings.get(name)}
    if changed & (set(flags.of_groups(*record.DECISIVE)) - {"series", "channels"}):
        pinned = {}  # a record's choices were made for its own settings

    if (chosen := Settings.of(base | given)).dry_run:
        raise typer.Exit(
            not dry_run.passes(chosen, console, lambda line: print(console.printable(line)))
        )
    outcomes = runner.run(chosen, pinned, console)
    failed = [outcome for outcome in outcomes if outcome.status == "failed"]
    if len(outcomes) > 1:
        console.say(f"Summary: {report.summary(outcomes)}")
        for outcome in failed:
            console.say(f"  Failed: {outcome.source}")
    if failed:
        raise typer.Exit(1)
