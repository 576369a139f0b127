"""Finding the inputs, and naming their results."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from gpudeconv._errors import ArgumentError, Error
from gpudeconv.io import formats, plane_folder
from gpudeconv.pipeline.record import record_path
from gpudeconv.pipeline.settings import FILE_LISTS, Settings

_CONTAINERS = (".xlef", ".xlif", ".ics", ".ome")  # whose parts would pass for images themselves


def names_a_file(output: Path) -> bool:
    return formats.written_suffix(output) is not None


def find(settings: Settings, say: Callable[[str], None]) -> list[Path]:
    """Each input once. A path that does not exist is kept, to be reported in its turn."""
    assert settings.output is not None
    calibration = {path.resolve() for name in FILE_LISTS for path in getattr(settings, name)}
    found: dict[Path, Path] = {}
    results = 0
    for given in settings.inputs:
        matches = _matches(given)
        for match in matches or [given]:
            paths = list(_within(match, names_a_file(settings.output)))
            if matches or paths != [match]:  # what was not named by itself may be something else
                paths = [p for p in paths if _is_image(p) and p.resolve() not in calibration]
                results += len(paths) - len(paths := [p for p in paths if not _is_ours(p)])
            for path in paths:
                found.setdefault(path.resolve(), path)
    for path in [each for each in found if each.suffix.lower() in _CONTAINERS]:
        with suppress(Error):  # its own turn will give the error
            for member in {file.resolve() for file in formats.contents(path).files} - {path}:
                found.pop(member, None)
    if results:
        say(f"Left out {results} results of gpudeconv; name one to restore it again.")
    if not found:
        raise ArgumentError(f"There are no images in {', '.join(map(str, settings.inputs))}.")
    return list(found.values())


def _matches(given: Path) -> list[Path]:
    """Of a pattern. Brackets are a name's own if that finds anything."""
    if os.path.lexists(given) or not re.search(r"[*?[]", str(given)):
        return []
    folder = next(each for each in given.parents if os.path.lexists(each))
    for pattern in (str(rest := given.relative_to(folder)).replace("[", "[[]"), str(rest)):
        if names := glob.glob(pattern, root_dir=folder, recursive=True):
            return [folder / name for name in sorted(names)]
    return []


def outputs(sources: Sequence[Path], settings: Settings) -> list[Path]:
    output = settings.output
    assert output is not None
    if names_a_file(output):
        if len(sources) > 1 and not _one_dataset(sources):
            raise ArgumentError(
                f"There are {len(sources)} inputs, so -o must be a folder, not {output}."
            )
        return [output] * len(sources)
    if output.is_file() or (output.suffix.lower() in formats.READERS and not output.is_dir()):
        raise ArgumentError(
            f"-o {output} must be a folder, or end in .ome.tif, .tif, .ome.zarr or .ims."
        )
    # Inputs of one name keep as much of their path as tells them apart.
    whole = [Path(os.path.abspath(source)) for source in sources]
    stems = [
        re.sub(r"(\.ome)?\.[^.]+$", "", p.name, flags=re.I) if _has_ending(p) else p.name
        for p in whole
    ]
    counts = Counter(stem.lower() for stem in stems)
    if len({path.drive for path in whole}) > 1:  # Windows's drives have no folder in common
        apart = [Path(re.sub(r"\W+", "", p.drive), *p.parts[1:]) for p in whole]
    else:
        root = os.path.commonpath([path.parent for path in whole])
        apart = [path.relative_to(root) for path in whole]
    names = [s if counts[s.lower()] == 1 else p for s, p in zip(stems, apart, strict=True)]
    return [output / f"{name}_decon.{settings.format}" for name in names]


def refuse_overwriting(output: Path, protected: Sequence[Path]) -> None:
    for path in protected:
        same = output.exists() and path.exists() and output.samefile(path)
        if same or path.resolve().is_relative_to(output.resolve()):
            raise ArgumentError(f"{output} is an input; give -o another path.")
        if formats.is_zarr(path) and output.resolve().is_relative_to(path.resolve()):
            raise ArgumentError(f"{output} is inside the input {path}; give -o another path.")


def _within(path: Path, as_one: bool) -> Iterator[Path]:
    if not path.is_dir() or formats.is_zarr(path) or _holds_planes(path, as_one):
        yield path
        return
    try:
        children = sorted(path.iterdir(), key=plane_folder.natural_order)
    except OSError:
        yield path  # reading it gives the error
        return
    for child in children:
        if (
            not child.name.startswith(".")
            and not child.name.lower().endswith(".oif.files")
            and not (child.is_symlink() and child.is_dir())
        ):
            yield from _within(child, as_one=False)


def _holds_planes(folder: Path, as_one: bool) -> bool:
    """Numbered 2-D images are one stack if their names say z, or if one result is asked for."""
    try:
        files = plane_folder.plane_files(folder)
        if plane_folder.numbered(files) is None or not (as_one or plane_folder.says_z(files)):
            return False
        return not {"Z", "T"} & set(formats.contents(files[0]).series[0].axes)
    except OSError:
        return False


def _has_ending(path: Path) -> bool:
    return path.suffix.lower() in (*formats.READERS, ".zarr")


def _is_image(path: Path) -> bool:
    return (path.is_dir() or _has_ending(path)) and not path.name.endswith(".preview.png")


def _is_ours(path: Path) -> bool:
    return record_path(path).exists() or formats.is_result(path)


def _one_dataset(sources: Sequence[Path]) -> bool:
    """Whether these are the files of one OME-TIFF."""
    try:
        members = {file.resolve() for file in formats.contents(sources[0]).files}
    except Error:
        return False
    return all(source.resolve() in members for source in sources)
