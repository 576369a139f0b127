"""Choosing the reader or writer for a path."""

import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError, ArgumentTypeError, FileError
from gpudeconv.backend import hide_broken_cupy
from gpudeconv.io import plane_folder
from gpudeconv.io.atomic import replacing
from gpudeconv.io.planes import reading
from gpudeconv.io.stack import Contents, Stack

READERS = {
    ".tif": "tiff", ".tiff": "tiff", ".btf": "tiff", ".tf8": "tiff", ".lsm": "tiff",
    ".npy": "npy", ".png": "picture", ".jpg": "picture", ".jpeg": "picture", ".nd2": "nd2",
    ".czi": "czi", ".lif": "lif", ".dv": "dv", ".r3d": "dv", ".mrc": "dv",
}  # fmt: skip
WRITTEN_SUFFIXES = (".ome.tif", ".ome.tiff", ".ome.zarr", ".tif", ".tiff", ".zarr")


def read(path: str | os.PathLike[str], series: int = 0) -> Stack:
    """Open an image file, an OME-Zarr or a folder of planes, without reading its pixels yet.

    Parameters
    ----------
    path : str or path-like
        A file in a supported format, which its ending names; an OME-Zarr folder; or a folder with
        one numbered image for each plane.
    series : int
        Which of the file's images, counted from 0. Stage positions, scenes and tiles count as
        series.

    Returns
    -------
    Stack
        The image with its metadata. ``numpy.asarray(stack)`` reads the pixels. Axes are in the
        order T, C, Z, Y, X, of which the first three are dropped where their length is 1.

    Raises
    ------
    FileError
        If the path is missing, damaged or in an unknown format, or its format needs the ``formats``
        extra. Damage to the pixels may show only when they are read.
    ArgumentError
        If the series does not exist.
    ArgumentTypeError
        If an argument has the wrong type.
    """
    stacks = contents(Path(path)).series
    if _checks.integer("series", series, 0) >= len(stacks):
        raise ArgumentError(
            f"series={series} does not exist: {path} has {len(stacks)}, counted from 0."
        )
    return _lazy(stacks[series])


def read_all(path: str | os.PathLike[str]) -> list[Stack]:
    """Open every series of a file, without reading their pixels yet.

    Parameters
    ----------
    path : str or path-like
        A file in a supported format, which its ending names; an OME-Zarr folder; or a folder with
        one numbered image for each plane.

    Returns
    -------
    list of Stack
        One for each image, stage position, scene or tile, in the file's order.

    Raises
    ------
    FileError
        If the path is missing, damaged or in an unknown format, or its format needs the ``formats``
        extra. Damage to the pixels may show only when they are read.
    """
    return list(map(_lazy, contents(Path(path)).series))


def write(path: str | os.PathLike[str], stack: Stack | Sequence[Stack]) -> None:
    """Write a stack with its metadata, completely or not at all.

    Parameters
    ----------
    path : str or path-like
        Ending in ``.ome.tif`` or ``.ome.tiff`` (OME-TIFF), ``.tif`` or ``.tiff`` (ImageJ TIFF), or
        ``.zarr`` (OME-Zarr). Missing folders are made, and an existing file is replaced.
    stack : Stack or list of Stack
        What to write, in its own dtype. Only OME-TIFF takes several, as series.

    Raises
    ------
    ArgumentError
        If the ending is unknown, or the format cannot hold the dtype or several series.
    ArgumentTypeError
        If `stack` is not a `Stack` or a list of them.
    FileError
        If the path cannot be written, or a lazy stack's own file cannot be read.

    Examples
    --------
    >>> import tempfile, numpy as np, gpudeconv as gd
    >>> stack = gd.io.Stack(np.ones((4, 8, 8), np.float32), "ZYX", (0.3, 0.1, 0.1))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gd.io.write(f"{folder}/ones.ome.tif", stack)
    ...     gd.io.read(f"{folder}/ones.ome.tif").voxel_size
    (0.3, 0.1, 0.1)
    """
    path, stacks = Path(path), list(stack) if isinstance(stack, list | tuple) else [stack]
    if not stacks or not all(isinstance(each, Stack) for each in stacks):
        raise ArgumentTypeError("write takes a Stack; wrap an array as gd.io.Stack(array, 'ZYX').")
    suffix = written_suffix(path)
    if suffix is None:
        raise ArgumentError(f"{path} must end in one of {', '.join(WRITTEN_SUFFIXES)}.")
    if len(stacks) > 1 and not suffix.startswith(".ome.tif"):
        raise ArgumentError(f"{path} can hold one series only; use .ome.tif for several.")
    check_replaceable(path)
    if suffix.endswith(".zarr"):
        hide_broken_cupy()
        from gpudeconv.io.zarr import write as writer
    elif suffix.startswith(".ome"):
        from gpudeconv.io.tiff_writers import write_ome as writer
    else:
        from gpudeconv.io.tiff_writers import write_imagej as writer
    with replacing(path) as partial:
        writer(partial, stacks)  # type: ignore[arg-type]


def written_suffix(path: Path) -> str | None:
    """The path's ending if `write` knows it, else None."""
    return next((suffix for suffix in WRITTEN_SUFFIXES if path.name.lower().endswith(suffix)), None)


def check_replaceable(path: Path) -> None:
    """Raise `FileError` if a folder other than a Zarr store is at the path."""
    if path.is_dir() and not (is_zarr(path) and path.suffix.lower() == ".zarr"):
        raise FileError(f"Cannot write {path}: a folder of that name is in the way.")


def is_zarr(path: Path) -> bool:
    """Whether the path is a Zarr group or array."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def contents(path: Path) -> Contents:
    """Open a path with the reader for its format, raising `FileError` if that fails."""
    path = path.absolute()
    with reading(path):
        path.stat()
        if path.is_dir() and not is_zarr(path):
            return plane_folder.read(path, contents)
        module = "zarr" if path.is_dir() else READERS.get(path.suffix.lower())
        if module is None:
            raise FileError(
                f"Cannot read {path}: the known endings are {', '.join(READERS)} and .zarr."
            )
        if module == "zarr":
            hide_broken_cupy()
        try:
            reader = import_module(f"gpudeconv.io.{module}")
        except ModuleNotFoundError as error:
            raise FileError(
                f"Cannot read {path} without {error.name}. Install gpudeconv with its formats "
                "extra."
            ) from None
        found: Contents = reader.read(path)
        if not found.series:
            raise FileError(f"Cannot read {path}: it holds no image.")
        return found


def _lazy(stack: Stack) -> Stack:
    hide_broken_cupy()
    import dask.array as da

    chunks = [1 if axis in "TC" else "auto" if axis == "Z" else -1 for axis in stack.axes]
    meta = stack.data[(slice(0, 0),) * stack.ndim]
    return replace(
        stack, data=da.from_array(stack.data, chunks, name=False, fancy=False, meta=meta)
    )
