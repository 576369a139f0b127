"""Each channel's PSF: from a file, from beads, or from the optics."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from gpudeconv import psf as models
from gpudeconv._errors import ArgumentError, DataWarning, warn
from gpudeconv.io import Channel, Stack
from gpudeconv.io.formats import contents
from gpudeconv.io.stack import read_region
from gpudeconv.pipeline import settings as options
from gpudeconv.pipeline.elements import measured_shifts
from gpudeconv.pipeline.optics import FLAG, TO_FIT, Place, assumptions, resolved
from gpudeconv.pipeline.settings import Settings, flag, for_channel
from gpudeconv.psf import PSF
from gpudeconv.psf.mirroring import mirrored, mirrored_model
from gpudeconv.psf.preparation import prepare

Sizes = tuple[float | None, ...]

READY = {"kind": "psf"}  # the attribute of a PSF file that needs no preparing
_FITTED = ("widefield", "confocal", "spinning-disk", "two-photon")
_LARGEST_FILE = 2**30  # voxels


class Choice(NamedTuple):
    psf: Any  # a PSF or a PSFGrid
    voxel_size: tuple[float, ...] | None  # the image's, with what it lacks taken from the PSF
    description: str  # equal for equal optics
    model: Callable[..., PSF] | None = None  # if its optics can be fitted
    arguments: Mapping[str, Any] = MappingProxyType({})
    fits_saturation: bool = False
    shifts: np.ndarray | None = None  # of a detector array's elements, in pixels
    upsample: int = 1
    skew_angle: float | None = None


class Library:
    """Makes each PSF once. `say` is told what was done to a file."""

    def __init__(self, settings: Settings, say: Callable[[str], None]) -> None:
        self._settings, self._say = settings, say
        self._measured: dict[Any, tuple[PSF, Sizes]] = {}
        self._modelled: dict[str, Any] = {}
        self._offsets: np.ndarray | None = None
        if settings.psf and settings.beads:
            raise ArgumentError("Give --psf or --beads, not both.")
        if settings.bead_grid and (not settings.beads or len(settings.bead_grid) != 2):
            raise ArgumentError("--bead-grid takes Y,X, such as 3,3, and needs --beads.")
        if settings.vary_with_depth and settings.sample is None:
            raise ArgumentError("--vary-with-depth needs the sample's refractive index, --sample.")
        if (settings.psf or settings.beads) and (optics := settings.stated(options.OPTICS)):
            raise ArgumentError(
                f"{flag(next(iter(optics)))} models a PSF, but a PSF file is given too."
            )

    def is_transmitted(self, stack: Stack, channel: int, chosen: tuple[int, ...]) -> bool:
        found = resolved(
            stack.channels[channel], self._settings, (channel, chosen, len(stack.channels))
        )
        return "modality" in found and found["modality"].value == "transmitted"

    def choose(self, stack: Stack, channel: int, chosen: tuple[int, ...]) -> Choice:
        place, stated, shifts = (
            (channel, chosen, len(stack.channels)),
            stack.channels[channel],
            None,
        )
        geometry: dict[str, Any] = {"skew_angle": stack.skew_angle} if stack.skew_angle else {}
        if stack.skew_angle and not stated.modality:
            stated = replace(stated, modality="lightsheet")
        if "H" in stack.axes:
            stated, found = (
                replace(stated, modality="airyscan"),
                resolved(stated, self._settings, place),
            )
            known = {"emission", "na"} <= found.keys()
            shifts = measured_shifts(
                stack,
                channel,
                1.22e-3 * found["emission"].value / found["na"].value if known else None,
            )
            self._say(
                f"Channel {channel}: its {len(shifts)} elements are shifted by up to "
                f"{abs(shifts).max():.1f} pixels"
            )
            geometry["shifts"] = (shifts * [size or 0 for size in stack.voxel_size[-2:]]).tolist()
        if self._settings.psf or self._settings.beads:
            return self._from_file(stack, *place)._replace(shifts=shifts)
        shape = tuple(stack.sizes[axis] for axis in stack.spatial_axes)
        return self.modelled(
            stated, stack.voxel_size, shape, place, stack.reversed_z, geometry
        )._replace(shifts=shifts)

    def chromatic_shift(self, channel: int, total: int) -> np.ndarray | None:
        """(z, y, x) in micrometres, if the channels are to be aligned."""
        if not (paths := self._settings.align_channels):
            return None
        file = contents(paths[0]).series[0]
        if len(paths) > 1 or len(file.channels) != total:
            raise ArgumentError(
                f"--align-channels takes one file, with the image's {total} channels."
            )
        if self._offsets is None:
            self._offsets = self.offsets(paths[0], file)
        return self._offsets[channel]

    def offsets(self, path: Path, file: Stack) -> np.ndarray:
        """Of each channel of multi-colour beads from the first, in micrometres."""
        size = _whole(
            fitted("psf_voxel_size", self._settings.psf_voxel_size, file) or file.voxel_size
        )
        with _values(path, file, slice(None)) as values:
            found = models.chromatic_shifts(values, voxel_size=size)
        for number, offset in enumerate(found[1:], 1):
            self._say(
                f"Channel {number} lies {', '.join(f'{n:.3f}' for n in offset)} µm from channel 0"
            )
        found = np.pad(found, [(0, 0), (3 - len(size), 0)])
        return found * (-1 if file.reversed_z else 1, 1, 1)

    def _from_file(self, stack: Stack, channel: int, chosen: tuple[int, ...], total: int) -> Choice:
        settings = self._settings
        name = "psf" if settings.psf else "beads"
        path = for_channel(name, getattr(settings, name), channel, chosen, total)
        if not isinstance(path, Path):
            return self._given(path, stack)
        file = contents(path).series[0]
        own = for_channel(name, tuple(range(len(file.channels))), channel, chosen, total)
        if settings.bead_grid:
            return self._over_field(path, file, own, stack)
        psf, stated = self.measured(path, file, own, stack.voxel_size)
        ndim = len(stack.spatial_axes)
        if psf.ndim < ndim:
            raise ArgumentError(
                f"{path} is 2-D, but the image is a stack. Give a 3-D PSF, or --axes TYX."
            )
        if psf.ndim > ndim:
            self._say("PSF: took its focal plane, as the image is 2-D")
            psf, stated = PSF(psf.data[psf.shape[0] // 2]), stated[1:]
        # A PSF that does not say is taken to share the stack's direction, unless a flag gives that.
        direction = file.reversed_z if settings.flip_z is None else bool(file.reversed_z)
        if flipped := {direction, stack.reversed_z} == {True, False}:
            self._say("PSF: flipped it along z, as the stack runs the other way")
            psf = mirrored(psf)
        # A size that only one of the two states is taken to be shared.
        image, grid = _filled(stack.voxel_size, stated), _filled(stated, stack.voxel_size)
        if image and grid and not np.allclose(image, grid, rtol=1e-4, atol=0):
            self._say(f"PSF: resampled it from {lengths(grid)} to {lengths(image)} µm")
        elif not all(stated) or not all(stack.voxel_size):
            self._say("PSF: where it or the image states no voxel size, they are taken to share it")
        return Choice(
            PSF(psf.data, grid), image, f"{name} {path.name}, channel {own}{', flipped' * flipped}"
        )

    def _given(self, psf: Any, stack: Stack) -> Choice:
        """In Python, which takes it as `deconvolve` would."""
        stated = psf.voxel_size or (None,) * len(stack.voxel_size)
        same = len(stated) == len(stack.voxel_size)
        return Choice(psf, _filled(stack.voxel_size, stated) if same else None, f"given, {psf!r}")

    def measured(
        self, path: Path, file: Stack, channel: int, fallback: Sizes = ()
    ) -> tuple[PSF, Sizes]:
        """The PSF in a file, and the voxel size that is stated for it."""
        stated = self._voxel_size(file, fallback)
        if (key := (path, channel, stated)) not in self._measured:
            with _values(path, file, channel) as values:
                psf = (
                    self._from_beads(values, stated)
                    if self._settings.beads
                    else self._prepared(values, file)
                )
            self._measured[key] = psf, stated
        return self._measured[key]

    def _over_field(self, path: Path, file: Stack, channel: int, stack: Stack) -> Choice:
        stated, cells = self._voxel_size(file, stack.voxel_size), self._settings.bead_grid
        description = f"beads {path.name}, channel {channel}, {lengths(cells)} cells"
        if (key := f"{path} {channel} {stated}") not in self._modelled:
            with _values(path, file, channel) as values:
                self._modelled[key] = models.over_field(
                    values,
                    voxel_size=_whole(stated),
                    grid=cells,
                    diameter=self._settings.bead_diameter,
                )
            self._say(f"PSF: {description}")
        same = len(stated) == len(stack.voxel_size)
        image = _filled(stack.voxel_size, stated) if same else None
        return Choice(self._modelled[key], image, description)

    def _voxel_size(self, file: Stack, fallback: Sizes) -> Sizes:
        stated = fitted("psf_voxel_size", self._settings.psf_voxel_size, file) or file.voxel_size
        if not self._settings.beads:
            return stated
        image = (None, None, None, *fallback)[-len(stated) :]
        return tuple(own or other for own, other in zip(stated, image, strict=True))

    def _prepared(self, values: np.ndarray, file: Stack) -> PSF:
        if READY.items() <= file.attributes.items():
            return PSF(values)
        psf, done = prepare(values)
        for step in done:
            self._say(f"PSF: {step}")
        return psf

    def _from_beads(self, values: np.ndarray, stated: Sizes) -> PSF:
        from gpudeconv.psf.finding import summary

        diameter = self._settings.bead_diameter
        psf = models.from_beads(values, voxel_size=_whole(stated), diameter=diameter)
        assert psf.beads is not None
        left_out = f"; left out {summary(psf.beads.rejected)}" if psf.beads.rejected else ""
        self._say(
            f"PSF: averaged {len(psf.beads.positions)} beads, {lengths(psf.beads.fwhm)} µm wide, "
            f"less an offset of {psf.beads.background:.4g}{left_out}"
        )
        return psf

    def modelled(
        self,
        stated: Channel,
        voxel_size: Sizes,
        stack_shape: tuple[int, ...] | None,
        place: Place = (0, (0,), 1),
        reversed_z: bool | None = None,
        geometry: Mapping[str, Any] = MappingProxyType({}),
    ) -> Choice:
        """`geometry` has the model's arguments that come from the stack's layout."""
        found = resolved(stated, self._settings, place)
        optics = {name: each.value for name, each in found.items()} | dict(geometry)
        if (modality := optics.get("modality")) == "transmitted":
            raise ArgumentError(f"Channel {place[0]} is transmitted light, which has no PSF here.")
        model = getattr(models, (modality or "widefield").replace("-", "_"))
        taken = inspect.signature(model).parameters
        if modality == "airyscan" and "shifts" not in geometry:
            raise ArgumentError(
                "A detector array needs its elements' images; name their axis H with --axes."
            )
        if modality and (other := geometry.keys() - taken.keys()):
            kind = "lightsheet" if "skew_angle" in other else "airyscan"
            raise ArgumentError(
                f"This stack's layout needs --modality {kind}, or --psf or --beads."
            )
        needed = ["modality", *(name for name, p in taken.items() if p.default is p.empty)]
        optics["voxel_size"] = voxel_size if all(voxel_size) else None
        if missing := [flag(name) for name in needed if optics.get(name) is None]:
            raise ArgumentError(
                f"Not enough is stated for the PSF of channel {place[0]}. Give "
                f"{', '.join(missing)}; "
                "or give --psf or --beads."
            )
        given = {name for name, each in found.items() if each.origin == FLAG}
        for name in given - {"modality", "vary_with_depth", *taken}:
            raise ArgumentError(f"{flag(name)} does not apply to a {modality} microscope.")
        # What equals its default stays out, so that the description is the same either way.
        usual = {n for n, each in found.items() if each.reason == "as usual"}
        arguments = {name: optics[name] for name in taken if name in optics.keys() - usual}
        listed = ", ".join(f"{key}={value}" for key, value in arguments.items() if key != "shifts")
        description = f"{model.__name__}({listed})"
        # Without these the PSF is symmetric, and a fit finds the sign of an aberration itself.
        flipped = bool(reversed_z and arguments.keys() & {"sample", "spherical"})
        if self._settings.vary_with_depth:
            if len(voxel_size) < 3:
                raise ArgumentError("--vary-with-depth needs a stack, but the image is 2-D.")
            model = partial(models.over_depth, model, reversed_z=flipped)
            description += " over depth"
        elif flipped:
            model = partial(mirrored_model, model)
        description += ", flipped along z" * flipped
        if (key := f"{description} {stack_shape} {geometry}") not in self._modelled:
            self._modelled[key] = model(**arguments, stack_shape=stack_shape)
            self._say(f"PSF: {description}")
        if assumed := assumptions(
            {n: each for n, each in found.items() if n in ("modality", *taken)}
        ):
            warn(f"Channel {place[0]} does not state all its optics. Assumed: {assumed}.")
        fits = modality in _FITTED and len(voxel_size) == 3 and not self._settings.vary_with_depth
        depleted = "saturation" in found and found["saturation"].reason == TO_FIT
        if depleted and self._settings.vary_with_depth:
            raise ArgumentError("--vary-with-depth needs --saturation, which it cannot fit.")
        arguments["stack_shape"] = stack_shape
        return Choice(
            self._modelled[key],
            optics["voxel_size"],
            description,
            model if fits or depleted else None,
            arguments,
            depleted,
        )

    def refitted(self, choice: Choice, optics: Mapping[str, float]) -> Any:
        if not optics or choice.model is None:
            return choice.psf
        if (key := f"{choice.description} {choice.arguments} {optics}") not in self._modelled:
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # said already
                self._modelled[key] = choice.model(**{**choice.arguments, **optics})
        return self._modelled[key]


@contextmanager
def _values(path: Path, file: Stack, channel: int | slice) -> Iterator[np.ndarray]:
    """The file's pixels. Errors about them name the file."""
    if np.prod(file.shape, dtype=float) > _LARGEST_FILE:
        raise ArgumentError(f"{path} is too large for a PSF or beads; the limit is 2^30 voxels.")
    values = read_region(file, T=0, C=channel)
    try:
        yield values
    except ArgumentError as error:
        raise ArgumentError(f"{path}: {error}") from None


def _whole(sizes: Sizes) -> tuple[float, ...]:
    if not all(sizes):
        raise ArgumentError("The voxel size is not stated; give --psf-voxel-size Z,Y,X.")
    return tuple(filter(None, sizes))


def fitted(name: str, sizes: tuple[float, ...], stack: Stack) -> tuple[float, ...]:
    """A voxel size from a flag, for this stack's axes. Z,Y,X also serves a 2-D image."""
    if len(sizes) == 2 and "Z" in stack.axes:
        raise ArgumentError(f"{flag(name)} needs Z,Y,X for a stack.")
    return sizes[-len(stack.spatial_axes) :]


def lengths(values: tuple[float, ...]) -> str:
    return " × ".join(f"{value:.4g}" for value in values)


def _filled(own: Sizes, other: Sizes) -> tuple[float, ...] | None:
    """`own`, completed from `other`. A z step that neither states is the same for both."""
    sizes = [a or b for a, b in zip(own, other, strict=True)]
    widest = max(own[-1] or 0, other[-1] or 0)
    return tuple(size or widest for size in sizes) if all(sizes[-2:]) else None
