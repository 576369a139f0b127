"""Messages and progress, on standard error: bars on a terminal, plain lines in a log."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpudeconv._errors import DataWarning
from gpudeconv.backend import get_backend
from gpudeconv.backend.cuda import probe
from gpudeconv.backend.threads import get_threads

_SECONDS_BETWEEN_LINES = 10


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        yield


def chosen_device(device: str | None) -> str:
    """The device to use, after saying which it is."""
    name = get_backend(device).name
    if name != "cpu":
        say(f"Device: {name} ({probe.describe(int(name[5:]))})")
    else:
        reason = "" if device else " (no usable GPU; `gpudeconv doctor` says why)"
        say(f"Device: cpu, {get_threads()} threads{reason}")
    return name


@contextmanager
def progress(title: str) -> Iterator[Callable[[float], None]]:
    """Give a function that takes the share of the work that is done."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def line(share: float) -> None:
            nonlocal last
            if share >= 1 or time.monotonic() - last > _SECONDS_BETWEEN_LINES:
                last = time.monotonic()
                say(f"{title}: {share:.0%}")

        yield line
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True)) as bars:
        task = bars.add_task(escape(title), total=1)
        yield lambda share: bars.update(task, completed=share)
