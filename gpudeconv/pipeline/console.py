"""Messages and progress, on standard error: bars in a terminal or a notebook, lines in a log."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

from gpudeconv._errors import DataWarning

_SECONDS_BETWEEN_LINES = 10
_SECONDS_BETWEEN_UPDATES = 0.2
_THE_BAR = threading.Lock()


def printable(text: str) -> str:
    """Names from files could otherwise steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)


def say(message: str) -> None:
    sys.stderr.write(printable(message) + "\n")
    sys.stderr.flush()


@contextmanager
def plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings(action="always", category=DataWarning):
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        yield


@contextmanager
def progress(title: str) -> Iterator[Callable[[float], None]]:
    """Give a function that takes the share of the work that is done."""
    if _in_a_notebook():
        yield from _notebook_bar(title)
        return
    if not sys.stderr.isatty() or not _THE_BAR.acquire(blocking=False):
        started = last = time.monotonic()

        def line(share: float) -> None:
            nonlocal last
            if share >= 1 or time.monotonic() - last > _SECONDS_BETWEEN_LINES:
                last = time.monotonic()
                left = (last - started) * (1 - share) / share if share else 0
                say(f"{title}: {share:.0%}" + f", about {left:.0f} s left" * (left >= 1))

        yield line
        return

    from rich import markup
    from rich.console import Console
    from rich.progress import Progress

    try:
        with Progress(console=Console(stderr=True), transient=True) as bars:
            task = bars.add_task(markup.escape(title), total=1)
            yield lambda share: bars.update(task, completed=share)
    finally:
        _THE_BAR.release()


def _in_a_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def _notebook_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Plain HTML, which needs no widget library."""
    display: Any = sys.modules["IPython"].display

    def bar(share: float) -> Any:
        return display.HTML(
            f'{escape(title)} <progress value="{share:.3f}"></progress> {share:.0%}'
        )

    handle, last = display.display(bar(0), display_id=True), 0.0

    def update(share: float) -> None:
        nonlocal last
        if time.monotonic() - last > _SECONDS_BETWEEN_UPDATES:
            last = time.monotonic()
            handle.update(bar(share))

    try:
        yield update
    finally:
        handle.update(display.HTML(""))
