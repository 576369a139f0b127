"""The record of how a result was made. It is written last, and so marks the result as finished."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gpudeconv._errors import Error
from gpudeconv._version import __version__
from gpudeconv.io.planes import reading
from gpudeconv.pipeline import config, settings
from gpudeconv.pipeline.psfs import Choice
from gpudeconv.pipeline.settings import DECISIVE, Settings

SUFFIX = ".record.toml"


@dataclass
class Outcome:
    """What became of one result of `run`, or of an input that gave none.

    Attributes
    ----------
    source : pathlib.Path
        The input.
    output : pathlib.Path or None
        The result, if the input could be opened.
    status : {"done", "skipped", "failed"}
        It is skipped if an earlier run has finished it.
    error : str
        Why it failed.
    warnings : list of str
    chosen : list of dict
        For each series and channel, the tables of its record: the PSF, the fit and the settings.
    seconds : float
    """

    source: Path
    output: Path | None = None
    status: str = "failed"
    error: str = ""
    warnings: list[str] = field(default_factory=list)
    chosen: list[dict[str, Any]] = field(default_factory=list)
    seconds: float = 0.0


def record_path(output: Path) -> Path:
    return output.with_name(output.name + SUFFIX)


def preview_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.preview.png")


def checksum(files: Iterable[Path]) -> str:
    total = hashlib.sha256()
    for path in files:
        with reading(path), path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def fingerprint(given: Settings, checksums: Iterable[str]) -> str:
    """Of the settings, and of the contents of the input and the files that calibrate it."""
    stated = given.stated(*DECISIVE) | {"dtype": given.dtype}
    stated = {k: len(v) if k in settings.FILE_LISTS else v for k, v in stated.items()}
    return hashlib.sha256(json.dumps([stated, *checksums], sort_keys=True).encode()).hexdigest()


def entry(
    series: int, channel: int, learnt: config.Learnt, background: float, choice: Choice
) -> dict[str, Any]:
    method, fit = learnt
    stated = {name: value for name, value in asdict(method).items() if value is not None}
    table = {"series": series, "channel": channel, "background": background}
    found = table | {"psf": choice.description, "method": method.name, "settings": stated}
    if fit is not None:
        found["fit"] = {
            "stated": {name: choice.arguments.get(name, 0.0) for name in fit.optics},
            "fitted": fit.optics,
            "bleaching": fit.bleaching,
            "stated-misfit": fit.stated_misfit,
            "misfit": fit.misfit,
        }
    return found


def described_fit(fit: Mapping[str, Any]) -> str:
    """An entry's "fit" table in words."""
    changes = [f"{n} {value:g} (stated {fit['stated'][n]:g})" for n, value in fit["fitted"].items()]
    if not changes and not fit["bleaching"]:
        return f"as stated, with a misfit of {fit['misfit']:.2f} times the noise"
    return (
        f"{', '.join(changes) or 'as stated, with bleaching'}; the misfit falls from "
        f"{fit['stated-misfit']:.2f} to {fit['misfit']:.2f} times the noise"
    )


def described_resolution(found: Mapping[str, Any]) -> str:
    """An entry's "resolution" table in words."""
    before, after = (
        f"{found[key]:.3g} {found['unit']}" + " (two pixels)" * (found[key] < 1.01 * found["limit"])
        for key in ("recorded", "restored")
    )
    return f"{before} as recorded, {after} restored"


def facts(entry: Mapping[str, Any]) -> list[tuple[str, str]]:
    """An entry as titles and texts."""
    values = ((n, f"{v:.4g}" if isinstance(v, float) else v) for n, v in entry["settings"].items())
    found = [("PSF", entry["psf"])]
    if "fit" in entry:
        found.append(("Fitted optics", described_fit(entry["fit"])))
    if "misfit" in entry:
        found.append(("Final misfit", f"{entry['misfit']:.3g} times the noise"))
    if "resolution" in entry:
        found.append(("Resolution", described_resolution(entry["resolution"])))
    listed = ", ".join(f"{name} {value}" for name, value in values)
    return [*found, ("Background", f"{entry['background']:.5g}"), (entry["method"], listed)]


def table(given: Settings, outcome: Outcome, run: Mapping[str, Any]) -> dict[str, Any]:
    stated = given.stated(*DECISIVE, settings.OUTPUT)
    return {
        **config.table(stated | ({"memory": given.memory} if given.memory else {})),
        "record": {
            "gpudeconv": __version__,
            "finished": datetime.now(UTC).replace(microsecond=0),
            "seconds": round(outcome.seconds, 1),
            **run,
            "warnings": outcome.warnings,
        },
        "chosen": outcome.chosen,
    }


def write(given: Settings, outcome: Outcome, run: Mapping[str, Any]) -> None:
    assert outcome.output is not None
    files = config.table({"inputs": (outcome.source,), "output": outcome.output})
    run = {"output-bytes": _size(outcome.output), **run}
    config.save(record_path(outcome.output), files | table(given, outcome, run))


def finished(output: Path, expected: str) -> config.Config | None:
    """The record, if this very result is there, whole."""
    try:
        found = config.load(record_path(output))
        same = found.record["fingerprint"] == expected and found.record["output-bytes"] == _size(
            output
        )
    except (Error, OSError, KeyError, TypeError):
        return None
    return found if same else None


def outcome_of(output: Path) -> Outcome | None:
    """Of a result that some job has finished."""
    try:
        found = config.load(record_path(output))
        source, run = found.settings["inputs"][0], found.record
        outcome = Outcome(
            source, output, "done", "", run["warnings"], found.entries, run["seconds"]
        )
    except (Error, KeyError):
        return None
    return outcome if output.exists() else None


def _size(output: Path) -> int:
    files = [file for file in output.rglob("*") if file.is_file()] if output.is_dir() else [output]
    return sum(file.stat().st_size for file in files)
