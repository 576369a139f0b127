"""gpudeconv doctor"""

from typing import Annotated

import typer

from gpudeconv.backend import get_backend
from gpudeconv.backend.cuda import probe
from gpudeconv.backend.threads import get_threads
from gpudeconv.diagnostics import selftest, timing


def doctor(
    device: Annotated[
        str | None,
        typer.Option(
            help="The GPU to check, as cuda or cuda:N; the check fails if it is not usable. "
            "cpu checks the CPU alone. By default a GPU if there is one."
        ),
    ] = None,
) -> None:
    """Check the installation, and that the GPU gives the same results as the CPU."""
    print(", ".join(map(" ".join, timing.versions().items())))
    print(f"CPU: {get_threads()} threads")
    passed = _report("convolution against SciPy", selftest.convolution_error("cpu"))

    if device is None and (obstacle := probe.obstacle(None)):
        print(f"GPU: not usable. {obstacle.message}")
        passed &= not obstacle.broken
    elif device != "cpu":
        name = get_backend(device or "cuda").name
        print(f"GPU: {name}, {probe.describe(int(name[5:]))}")
        passed &= _report("convolution against SciPy", selftest.convolution_error(name))
        for title, error in selftest.parity_errors(name):
            passed &= _report(f"{title} against the CPU", error)
    if not passed:
        raise typer.Exit(1)


def _report(title: str, error: float) -> bool:
    passed = error < selftest.TOLERANCE
    print(f"  {'ok    ' if passed else 'FAILED'} {title}: relative error {error:.1e}", flush=True)
    return passed
