"""A batch: each input in turn, while the next is being read and the last is being written."""

import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from gpudeconv._errors import DataWarning, Error
from gpudeconv.io import formats
from gpudeconv.io.stack import Contents
from gpudeconv.pipeline import record, report
from gpudeconv.pipeline.config import Chosen
from gpudeconv.pipeline.executors import Executor, executor_for
from gpudeconv.pipeline.job import Job, explained
from gpudeconv.pipeline.planning import Console, Planner
from gpudeconv.pipeline.record import Outcome
from gpudeconv.pipeline.result import Result
from gpudeconv.pipeline.settings import Settings
from gpudeconv.pipeline.spool import FileSpool, Spool

_MOST_WARNINGS = 20


def run(settings: Settings, pinned: Chosen, console: Console) -> list[Outcome]:
    job = Job.of(settings, console.say)
    with executor_for(settings) as executor:
        console.say(f"Device: {executor.description}")
        outcomes = _Batch(job, pinned, executor, console).run()
    if job.folder:
        console.say(f"Report: {job.folder.save_report(outcomes)}")
    if len(outcomes) > 1:
        console.say(f"Summary: {report.summary(outcomes)}")
        for outcome in outcomes:
            if outcome.status == "failed":
                console.say(f"  Failed: {outcome.source}")
    return outcomes


class _Batch:
    def __init__(self, job: Job, pinned: Chosen, executor: Executor, console: Console) -> None:
        self._job, self._settings, self._executor, self._console = (
            job,
            job.settings,
            executor,
            console,
        )
        self._planner = Planner(job.settings, pinned, executor, console)
        self._outcomes: list[Outcome] = []
        self._finishing: deque[Future[None]] = deque()
        self._interrupted = threading.Event()

    def run(self) -> list[Outcome]:
        sources, outputs = self._job.sources, self._job.outputs
        covered: set[Path] = set()  # the other files of a multi-file dataset
        at_once = max(self._executor.results_at_once, 1)
        with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(at_once) as finisher:
            ahead = reader.submit(_opened, sources[0])
            try:
                for number, (source, output) in enumerate(zip(sources, outputs, strict=True), 1):
                    opening = ahead
                    if number < len(sources):
                        ahead = reader.submit(_opened, sources[number])
                    if source.resolve() in covered:
                        continue
                    self._console.say(f"[{number}/{len(sources)}] {source}")
                    results: list[Result] = []
                    with self._guarded(unread := Outcome(source)):
                        contents, checksum = opening.result()
                        covered.update(file.resolve() for file in contents.files)
                        results = self._job.results(source, output, contents, checksum, claim=True)
                    if not results:
                        self._noted(unread)
                    self._outcomes += [result.outcome for result in results] or [unread]
                    for result in results:
                        self._restore(result, finisher, at_once)
            except BaseException:
                self._interrupted.set()
                raise
        return self._outcomes

    def _restore(self, result: Result, finisher: ThreadPoolExecutor, at_once: int) -> None:
        with ExitStack() as ending, self._guarded(result.outcome):
            if folder := self._job.folder:  # another job may have been given the same input
                ending.enter_context(folder.turn(result.output))
            ending.callback(self._noted, result.outcome)
            if not self._settings.force and self._already_finished(result):
                self._console.say(f"Skipped: {result.output} is finished")
                return
            with noting_warnings(result.outcome, self._warn):
                for note in result.notes:
                    warnings.warn(note, DataWarning, stacklevel=1)
                result.plan(self._planner)
            spool = None if self._executor.results_at_once else self._solve(result)
            while len(self._finishing) >= at_once:
                self._finishing.popleft().result()
            self._finishing.append(finisher.submit(self._finish, result, spool, ending.pop_all()))

    def _noted(self, outcome: Outcome) -> None:
        if (
            self._job.folder
            and not self._interrupted.is_set()
            and (outcome.error or outcome.status != "failed")
        ):
            with suppress(OSError):  # a full disk has failed the result already
                self._job.folder.note(outcome)

    def _solve(self, result: Result) -> Spool:
        with self._console.progress(result.outcome.source.name) as advance:

            def advance_unless_interrupted(share: float) -> None:
                if self._interrupted.is_set():
                    raise Error("It was interrupted.")
                advance(share)

            spool = FileSpool(result.output, result.shapes)
            return result.solve(self._executor, advance_unless_interrupted, spool)

    def _finish(self, result: Result, spool: Spool | None, ending: ExitStack) -> None:
        with ending, self._guarded(result.outcome):
            known = len(result.outcome.warnings)
            result.write(spool or self._solve(result), self._executor.description)
            for line in result.verdicts:
                self._console.say(line)
            for message in result.outcome.warnings[known:]:
                self._console.say(f"Warning: {message}")
            self._console.say(f"Wrote {result.output}")

    def _already_finished(self, result: Result) -> bool:
        found = record.finished(result.output, result.fingerprint)
        if found is None or (
            self._settings.preview and not record.preview_path(result.output).exists()
        ):
            return False
        if self._settings.resolution and not found.settings.get("resolution"):
            return False
        if any(
            self._planner.pinned(*place) not in (None, learnt)
            for place, learnt in found.chosen.items()
        ):
            return False
        outcome = result.outcome
        outcome.status, outcome.chosen = "skipped", found.entries
        outcome.warnings, outcome.seconds = (
            found.record.get("warnings", []),
            found.record.get("seconds", 0),
        )
        for entry in found.entries:
            self._planner.remember(entry, found.chosen[entry["series"], entry["channel"]])
        return True

    @contextmanager
    def _guarded(self, outcome: Outcome) -> Iterator[None]:
        """Whatever goes wrong with one file must not stop the others."""
        try:
            yield
        except Exception as error:
            outcome.error = explained(error)
            named = outcome.source.name in outcome.error
            self._console.say(f"Error: {'' if named else f'{outcome.source}: '}{outcome.error}")

    def _warn(self, message: str) -> None:
        self._console.say(f"Warning: {message}")


@contextmanager
def noting_warnings(outcome: Outcome, tell: Callable[[str], None]) -> Iterator[None]:
    def note(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in outcome.warnings and len(outcome.warnings) < _MOST_WARNINGS:
            outcome.warnings.append(str(message))
            tell(str(message))

    with warnings.catch_warnings(action="always", category=DataWarning):
        warnings.showwarning = note
        yield


def _opened(source: Path) -> tuple[Contents, str]:
    """Taking the checksum also brings the file into the system's cache."""
    contents = formats.contents(source)
    return contents, record.checksum(contents.files)
