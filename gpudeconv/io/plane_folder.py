"""A folder with one file a plane."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpudeconv._errors import FileError
from gpudeconv.io import units
from gpudeconv.io.planes import PlaneReader, series_of
from gpudeconv.io.stack import Contents, Stack, read_region

Opener = Callable[[Path], Contents]

_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg")
_WORDS = {
    "c|ch|channel|w": "C",
    "t|time": "T",
    "p|pos|position|s|series": "P",
    "z|slice|plane|zstack": "Z",
}
# The names of Opera and Operetta: well, field, plane, channel and time.
_OPERA = re.compile(r"r(\d+)c(\d+)f(\d+)p(\d+)-ch(\d+)sk(\d+)fk\d+fl\d+\.", re.ASCII)


def natural_order(path: Path) -> list[int | str]:
    """z2 before z10."""
    return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"([0-9]+)", path.name.lower()))]


def plane_files(folder: Path) -> list[Path]:
    """The folder's TIFF, PNG and JPEG files that are not hidden, in natural order."""
    files = (
        p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and not p.name.startswith(".")
    )
    return sorted((file for file in files if file.is_file()), key=natural_order)


def numbered(files: Sequence[Path]) -> dict[str, list[int]] | None:
    """Each file's number on each axis, if the names differ by numbers alone."""
    names = list(map(natural_order, files))
    if len(names) < 2 or any(name[::2] != names[0][::2] for name in names):
        return None
    if opera := [each.groups() for file in files if (each := _OPERA.match(file.name))]:
        rows = [tuple(map(int, each)) for each in opera]
        fields = sorted({row[:3] for row in rows})
        lines = [
            [fields.index(row[:3]) for row in rows],
            *([row[n] for row in rows] for n in (5, 4, 3)),
        ]
        return dict(zip("PTCZ", lines, strict=True))
    varying = [i for i in range(1, len(names[0]), 2) if len({name[i] for name in names}) > 1]
    found = {}
    for i in varying:
        word = re.split(r"[^a-z]+", str(names[0][i - 1]).rstrip("_- "))[-1]
        axis = next((a for pattern, a in _WORDS.items() if re.fullmatch(pattern, word)), "Z")
        found[axis] = [int(name[i]) for name in names]
    return found if len(found) == len(varying) > 0 else None


def says_z(files: Sequence[Path]) -> bool:
    """Whether the names themselves call the files planes of a stack."""
    name = files[0].name.lower()
    return bool(
        re.search(r"(?<![a-z])(z|slice|plane|zstack)[-_ ]?[0-9]", name) or _OPERA.match(name)
    )


def read(folder: Path, open_file: Opener) -> Contents:
    """Open a folder as a stack, placing each file by the numbers in its name."""
    files = plane_files(folder)
    if (numbers := numbered(files)) is None:
        raise FileError(
            f"Cannot read {folder} as one stack: it must hold images named alike but for a number, "
            "such as z1.tif and z2.tif."
        )
    first = (opened := open_file(files[0])).series[0]
    if set(first.axes) & {"Z", "T", *numbers}:
        raise FileError(
            f"Cannot read {folder} as one stack: {files[0].name} is not a single plane."
        )
    ranks = {axis: np.unique(values, return_inverse=True) for axis, values in numbers.items()}
    sizes = {axis: len(unique) for axis, (unique, _) in ranks.items()}
    places = zip(*(rank.tolist() for _, rank in ranks.values()), strict=True)
    table = dict(zip(places, files, strict=True))
    steps = np.diff(ranks["Z"][0]) if "Z" in ranks else ()
    if (
        len(table) != np.prod(list(sizes.values()))
        or len(table) != len(files)
        or len(set(steps)) > 1
    ):
        raise FileError(f"Cannot read {folder} as one stack: its files' numbers have gaps.")

    opener = partial(_open, table, "".join(sizes), first.shape, first.dtype, open_file)
    varying = ", ".join(axis for axis, size in sizes.items() if size > 1).lower()
    notes = (f"The folder's {len(files)} files are read as {varying}, by their numbers.",)

    def plane(**where: int) -> Stack:
        return open_file(table[tuple(where.get(axis, 0) for axis in sizes)]).series[0]

    def placed(place: Mapping[str, int]) -> dict[str, Any]:
        file = table[tuple(place.get(axis, 0) for axis in sizes)]
        name = file.name.split("p")[0] if _OPERA.match(file.name) else None
        return {"name": name, "position": plane(**place).position}

    channels = [c for index in range(sizes.get("C", 1)) for c in plane(C=index).channels]
    heights = [(plane(Z=z).position or [None])[0] for z in range(min(sizes.get("Z", 1), 2))]
    step = f"{heights[-1] - heights[0]:.6g}" if None not in heights else None  # type: ignore[operator]
    voxel_size = (opened.z_step or units.micrometres(step, "um"), *first.voxel_size)
    stacks = series_of(
        folder,
        opener,
        sizes | first.sizes,
        first.dtype,
        voxel_size,
        channels,
        placed,
        notes=notes,
        reversed_z=units.runs_backwards(step),
    )
    return Contents("folder of planes", stacks, files)


@contextmanager
def _open(
    table: Mapping[tuple[int, ...], Path],
    axes: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    open_file: Opener,
) -> Iterator[PlaneReader]:
    def read_plane(where: Mapping[str, int], rows: slice) -> np.ndarray:
        file = table[tuple(where[axis] for axis in axes)]
        plane = open_file(file).series[0]
        if (plane.shape, plane.dtype) != (shape, dtype):
            raise FileError(
                f"Cannot read {file}: it is {plane.shape} of {plane.dtype}, but the first plane is "
                f"{shape} of {dtype}."
            )
        return read_region(plane, C=where.get("C", 0), Y=rows)

    yield read_plane
