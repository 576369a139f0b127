"""Choosing the reader or writer for a path."""

import os
from pathlib import Path

from gpudeconv._errors import FileError
from gpudeconv.io._atomic import replacing
from gpudeconv.io._stack import Stack


def read(path: str | os.PathLike[str]) -> Stack:
    """Read a TIFF file."""
    from gpudeconv.io import _tiff

    try:
        return _tiff.read(Path(path))
    except Exception as error:  # a damaged file makes a reader raise all sorts
        raise FileError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from error


def write(path: str | os.PathLike[str], stack: Stack) -> None:
    """Write an ImageJ TIFF file, completely or not at all."""
    from gpudeconv.io import _tiff

    with replacing(Path(path)) as partial:
        _tiff.write(partial, stack)
