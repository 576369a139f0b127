"""The CUDA sources, and the options they are compiled with."""

import re
from functools import cache
from pathlib import Path

import numpy as np

_PACKAGE = Path(__file__).parents[2]


def directory() -> Path:
    """kernels/ is inside the installed package, and beside it in a checkout."""
    installed = _PACKAGE / "kernels"
    return installed if installed.is_dir() else _PACKAGE.parent / "kernels"


@cache
def source(file: str) -> str:
    """A file with its headers pasted in: CuPy's cache would not notice a changed header."""
    text = (directory() / file).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda line: source(line[1]), text, flags=re.MULTILINE)


def options(dtype: np.dtype) -> tuple[str, ...]:
    return ("--std=c++17", f"-DREAL={'float' if dtype == np.float32 else 'double'}")
