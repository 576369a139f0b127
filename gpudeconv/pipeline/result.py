"""One result on the disk, with its preview and its record."""

import math
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpudeconv import io
from gpudeconv._errors import FileError
from gpudeconv.io import atomic, formats
from gpudeconv.pipeline import preview, record
from gpudeconv.pipeline.planning import Planner
from gpudeconv.pipeline.solving import Solving, upright_grid
from gpudeconv.pipeline.spool import Spool


@dataclass
class Result(Solving):
    output: Path
    fingerprint: str
    checksum: str

    @property
    def files(self) -> tuple[Path, ...]:
        return self.output, record.record_path(self.output), record.preview_path(self.output)

    @property
    def bytes(self) -> int:
        pairs = zip(self.shapes, map(upright_grid, self.series.values()), strict=True)
        shapes = ((*shape[:2], *grid.shape) if grid else shape for shape, grid in pairs)
        return sum(map(math.prod, shapes)) * np.dtype(self.settings.dtype).itemsize

    def plan(self, planner: Planner) -> None:
        for path in self.files:
            atomic.remove_leftovers(path)
        self.check_room()
        with atomic.writing(self.output):
            self.output.parent.mkdir(parents=True, exist_ok=True)
        super().plan(planner)

    def write(self, spool: Spool, device: str) -> None:
        try:
            stacks, scale = self.stacks(spool)
            with atomic.writing(self.output):
                for path in self.files[1:]:
                    path.unlink(missing_ok=True)  # they must never vouch for another result
            io.write(self.output, stacks)
            if self.settings.preview:
                preview.save(record.preview_path(self.output), self.panels(stacks[0]))
        finally:
            spool.close()
        self.stop_clock()
        facts = {
            "device": device,
            "scale": scale,
            "input-sha256": self.checksum,
            "fingerprint": self.fingerprint,
        }
        record.write(self.settings, self.outcome, facts)
        self.outcome.status = "done"

    def check_room(self) -> int:
        """Gives the bytes that it needs on the disk. It changes nothing there."""
        formats.check_replaceable(self.output)
        formats.writer_for(self.output)
        folder = next(each for each in self.output.absolute().parents if each.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise FileError(
                f"Cannot write {self.output}: {folder} is not a folder that you may write in."
            )
        with atomic.writing(self.output):
            free = shutil.disk_usage(folder).free
        needed = self.bytes + 4 * sum(map(math.prod, self.shapes))
        if needed > free:
            raise FileError(
                f"Cannot write {self.output}: it needs {needed / 1e9:,.3f} GB while it is being "
                f"made, and the disk has {free / 1e9:,.3f} GB free."
            )
        return needed
