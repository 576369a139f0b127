"""A restoration on a thread of its own, so that the window stays alive."""

import threading
import warnings
from typing import Any

from qtpy.QtCore import QObject, Signal

from gpudeconv._errors import DataWarning
from gpudeconv.io import Stack
from gpudeconv.pipeline.job import explained
from gpudeconv.pipeline.restoring import restore


class _CancelledError(Exception):
    pass


class BackgroundJob(QObject):
    """Exactly one of the last three signals ends it."""

    advanced = Signal(str, float)
    restored = Signal(object)
    failed = Signal(str)
    cancelled = Signal()

    def __init__(self, stack: Stack, settings: dict[str, Any]) -> None:
        super().__init__()
        self._cancelling = threading.Event()
        # A daemon, so that closing napari does not wait for it.
        self._thread = threading.Thread(target=self._run, args=(stack, settings), daemon=True)

    def start(self) -> None:
        self._thread.start()

    def cancel(self) -> None:
        """It ends after the step at hand."""
        self._cancelling.set()

    def _advance(self, stage: str, share: float) -> None:
        if self._cancelling.is_set():
            raise _CancelledError
        self.advanced.emit(stage, share)

    def _run(self, stack: Stack, settings: dict[str, Any]) -> None:
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # in the record
                result = restore(stack, progress=self._advance, preview=False, **settings)
        except _CancelledError:
            self.cancelled.emit()
        except Exception as error:
            self.failed.emit(explained(error))
        else:
            self.restored.emit(result)
