"""An output folder that several jobs may share: who has which name, and what has failed."""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from gpudeconv._errors import Error
from gpudeconv.io import formats
from gpudeconv.io.atomic import replacing, writing
from gpudeconv.pipeline import config, record, report
from gpudeconv.pipeline.record import Outcome
from gpudeconv.pipeline.settings import Settings

FORMAT_VERSION = 1
_BOOKS = ".gpudeconv"


class OutputFolder:
    """Paths are stored both absolute and from the folder, so that either may be moved."""

    def __init__(self, path: Path) -> None:
        self._path, self._books = path, path / _BOOKS

    def name_for(self, wanted: Path, source: Path, checksum: str, settings: Settings) -> Path:
        """`wanted`, unless the result of another input, or of another part of it, has that name."""
        own, free = self._identity(source, checksum, settings), None
        for candidate, last in _names(wanted, source, settings):
            holder = self._holder(candidate)
            if holder is not None and _same(own, holder):
                return candidate
            free = free or (candidate if holder is None else None)
            if free and last:
                break
        assert free is not None
        return free

    def claim(self, wanted: Path, source: Path, checksum: str, settings: Settings) -> Path:
        """As `name_for`, and no other job gets it from now on."""
        with self._lock("folder"):
            name = self.name_for(wanted, source, checksum, settings)
            self._store(self._entry("name", name), self._identity(source, checksum, settings))
        return name

    def turn(self, output: Path) -> BaseFileLock:
        """For a job that is about to make this result. Any thread may release it."""
        return self._lock(self._entry("turn", output).stem)

    def note(self, outcome: Outcome) -> None:
        """A record tells of a success. This keeps a failure, until that input succeeds."""
        if outcome.output is not None:  # so it can be read now
            self._entry("failure", outcome.source).unlink(missing_ok=True)
        entry = self._entry("failure", outcome.output or outcome.source)
        if outcome.status == "failed":
            output = outcome.output and self._relative(outcome.output)
            self._store(
                entry, {"input": str(outcome.source), "output": output, "error": outcome.error}
            )
        else:
            entry.unlink(missing_ok=True)

    def save_report(self, own: Sequence[Outcome]) -> Path:
        """Of all jobs so far."""
        with self._lock("report"):
            known = {os.path.abspath(each.output) for each in own if each.output}
            failed = {self._entry("failure", each.output or each.source) for each in own}
            others = [
                self._failure(e)
                for e in sorted(self._books.glob("failure-*.json"))
                if e not in failed
            ]
            known |= {os.path.abspath(each.output) for each in others if each and each.output}
            records = sorted(self._path.rglob(f"*{record.SUFFIX}"))
            outputs = (path.with_name(path.name.removesuffix(record.SUFFIX)) for path in records)
            others += [
                record.outcome_of(each) for each in outputs if os.path.abspath(each) not in known
            ]
            report.save(path := self._path / "report.html", [*own, *filter(None, others)])
        return path

    def _failure(self, entry: Path) -> Outcome | None:
        if not (found := _loaded(entry)):
            return None
        return Outcome(
            Path(found["input"]),
            found["output"] and self._path / found["output"],
            error=found["error"],
        )

    def _holder(self, output: Path) -> dict[str, Any] | None:
        if claimed := _loaded(self._entry("name", output)):
            return claimed
        try:
            found = config.load(record.record_path(output))
            source, checksum = found.settings["inputs"][0], found.record["input-sha256"]
        except (Error, KeyError):
            return None
        return self._identity(source, checksum, Settings.of(found.settings))

    def _identity(self, source: Path, checksum: str, settings: Settings) -> dict[str, Any]:
        return {
            "input": str(source.resolve()),
            "relative": self._relative(source),
            "sha256": checksum,
            "series": list(settings.series),
            "channels": list(settings.channels),
        }

    def _relative(self, path: Path) -> str:
        try:
            return Path(os.path.relpath(path.resolve(), self._path.resolve())).as_posix()
        except ValueError:  # on another of Windows's drives
            return str(path.resolve())

    def _entry(self, kind: str, path: Path) -> Path:
        # Results whose names differ only in case are one file on Windows and macOS.
        key = hashlib.sha256(os.fsencode(self._relative(path).lower())).hexdigest()
        return self._books / f"{kind}-{key[:24]}.json"

    def _lock(self, name: str) -> BaseFileLock:
        with writing(self._books):
            self._books.mkdir(parents=True, exist_ok=True)
        return FileLock(self._books / f"{name}.lock", thread_local=False)

    def _store(self, entry: Path, content: dict[str, Any]) -> None:
        with replacing(entry) as partial:
            partial.write_text(json.dumps({"format_version": FORMAT_VERSION, **content}))


def _loaded(entry: Path) -> dict[str, Any] | None:
    try:
        return json.loads(entry.read_text())
    except (OSError, ValueError):
        return None


def _same(own: dict[str, Any], other: dict[str, Any]) -> bool:
    parts = all(
        own[key] == other[key] or not (own[key] and other[key]) for key in ("series", "channels")
    )
    return parts and any(own[key] == other[key] for key in ("input", "relative", "sha256"))


def _names(wanted: Path, source: Path, settings: Settings) -> Iterator[tuple[Path, bool]]:
    """In order of preference, and whether to stop looking for an earlier run's after it."""
    suffix = str(formats.written_suffix(wanted))
    stem, chosen = wanted.name[: -len(suffix)], (("s", settings.series), ("c", settings.channels))
    part = "".join(f"_{letter}{'-'.join(map(str, each))}" for letter, each in chosen if each)
    folder = source.absolute().parent.name
    for name in dict.fromkeys([stem, stem + part, f"{folder}_{stem}{part}"]):
        yield wanted.with_name(name + suffix), False
    for number in count(2):
        yield wanted.with_name(f"{folder}_{stem}{part}_{number}{suffix}"), True
