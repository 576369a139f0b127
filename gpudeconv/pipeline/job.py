"""What a run is to make: its inputs, and each one's results."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from gpudeconv._errors import ArgumentError, Error
from gpudeconv.io import formats
from gpudeconv.io.stack import Contents
from gpudeconv.pipeline import inputs, record
from gpudeconv.pipeline.folder import OutputFolder
from gpudeconv.pipeline.record import Outcome
from gpudeconv.pipeline.result import Result
from gpudeconv.pipeline.series import as_stated, selected
from gpudeconv.pipeline.settings import FILE_LISTS, Settings


@dataclass(frozen=True)
class Job:
    settings: Settings
    sources: list[Path]
    outputs: list[Path]  # as they would be named in an empty folder
    calibration: list[Path]
    folder: OutputFolder | None  # unless the output is a file

    @classmethod
    def of(cls, settings: Settings, say: Callable[[str], None]) -> "Job":
        if not settings.inputs or settings.output is None:
            raise ArgumentError("Give the input and the output: gpudeconv run INPUT -o OUTPUT.")
        settings.as_method()
        sources = inputs.find(settings, say)
        outputs = inputs.outputs(sources, settings)
        paths = [path for name in FILE_LISTS for path in getattr(settings, name)]
        calibration = [file for path in paths for file in formats.contents(path).files]
        folder = None if inputs.names_a_file(settings.output) else OutputFolder(settings.output)
        return cls(settings, sources, outputs, calibration, folder)

    def results(
        self, source: Path, output: Path, contents: Contents, checksum: str, claim: bool
    ) -> list[Result]:
        """With `claim`, their names are taken for good."""
        numbers = selected("--series", self.settings.series, len(contents.series))
        suffix = str(formats.written_suffix(output))
        parts = [(output, self.settings)]
        if len(numbers) > 1 and not suffix.startswith(".ome.tif"):  # these hold one series each
            stem = output.name[: -len(suffix)]
            parts = [
                (output.with_name(f"{stem}_s{n}{suffix}"), replace(self.settings, series=(n,)))
                for n in numbers
            ]
        members, results = [] if formats.is_zarr(source) else contents.files, []
        for path, settings in parts:
            series = {
                n: as_stated(contents.series[n], settings) for n in settings.series or numbers
            }
            if self.folder:
                naming = self.folder.claim if claim else self.folder.name_for
                path = naming(path, source, checksum, settings)
            fingerprint = record.fingerprint(settings, (checksum, self._calibration_checksum))
            results.append(
                Result(settings, series, Outcome(source, path), path, fingerprint, checksum)
            )
            for written in results[-1].files:
                inputs.refuse_overwriting(written, [*self.sources, *self.calibration, *members])
        return results

    @cached_property
    def _calibration_checksum(self) -> str:
        return record.checksum(self.calibration)


def explained(error: Exception) -> str:
    if isinstance(error, Error):
        return str(error)
    if isinstance(error, MemoryError):
        return f"The computer's memory ran out; --memory sets a budget. {error}".strip()
    return f"{type(error).__name__}: {error}"
