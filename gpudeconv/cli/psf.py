"""gpudeconv psf"""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from gpudeconv import io
from gpudeconv._errors import ArgumentError
from gpudeconv._pictures import Panel
from gpudeconv.cli import flags
from gpudeconv.io.formats import contents
from gpudeconv.pipeline import console, inputs, preview, psfs, record, settings, values
from gpudeconv.pipeline.series import selected
from gpudeconv.pipeline.settings import Settings
from gpudeconv.psf import PSF

# A file holds one PSF.
_FLAGS = [
    name
    for name in (*settings.of_groups(settings.PSF, settings.OPTICS), "voxel_size", "skew_angle")
    if name not in ("bead_grid", "vary_with_depth", "refine_psf", "fit_psf", "align_channels")
]


@flags.with_settings(_FLAGS)
def psf(
    output: Annotated[Path, typer.Option("--output", "-o", help="The .tif or .ome.tif to write.")],
    like: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take voxel size, optics and depth from this image."),
    ] = None,
    channel: Annotated[
        int, typer.Option(min=0, help="The channel of the --like image, or of the bead file.")
    ] = 0,
    stack_shape: Annotated[
        str | None, typer.Option(metavar="Z,Y,X", help="Shape of the stacks that the PSF is for.")
    ] = None,
    **typed: Any,
) -> None:
    """Make a PSF file from the optics or from beads, with a picture of it."""
    given = Settings.of(settings.from_flags(typed) | {"fit_psf": False})
    library, files = psfs.Library(given, console.say), [*given.psf, *given.beads]
    for path in (output, record.preview_path(output)):
        inputs.refuse_overwriting(path, [*files, *filter(None, [like])])
    size: psfs.Sizes
    stated, size, shape = io.Channel(), given.voxel_size or (None, None, None), None
    backwards, skew = None, given.skew_angle
    if like:
        image = contents(like).series[0]
        selected("--channel", (channel,), len(image.channels))
        stated, shape = image.channels[channel], tuple(image.sizes[a] for a in image.spatial_axes)
        backwards, skew = image.reversed_z, image.skew_angle if skew is None else skew
        size = psfs.fitted("voxel_size", given.voxel_size, image) or image.voxel_size
    if stack_shape:
        shape = values.several(values.count)("--stack-shape", stack_shape)

    if len(files) > 1:
        raise ArgumentError("Give one PSF or bead file.")
    if files:
        made = _measured(library, files[0], channel, size)
        if given.beads and len((beads := contents(files[0]).series[0]).channels) > 1:
            with suppress(ArgumentError):  # not all beads shine in every channel
                library.offsets(files[0], beads)
    else:
        made = library.modelled(
            stated, size, shape, reversed_z=backwards, geometry={"skew_angle": skew} if skew else {}
        ).psf
    axes, voxel_size = "ZYX"[-made.ndim :], made.voxel_size or ()
    io.write(
        output,
        io.Stack(
            made.data.astype(np.float32),
            axes,
            voxel_size,
            attributes=psfs.READY,
            reversed_z=None if files else backwards,
        ),
    )
    panel = Panel.of_psf(made.data, voxel_size)
    preview.save(record.preview_path(output), [[panel]])
    print(f"Shape: {psfs.lengths(made.shape)}")
    print(
        f"Full width at half maximum: {psfs.lengths(made.fwhm)} {'µm' if voxel_size else 'voxels'}"
    )
    print(f"Wrote {output} and {record.preview_path(output)}")


def _measured(library: psfs.Library, path: Path, channel: int, size: psfs.Sizes) -> PSF:
    file = contents(path).series[0]
    own = selected("--channel", (channel,), len(file.channels))[0] if len(file.channels) > 1 else 0
    made, stated = library.measured(path, file, own, size)
    made = PSF(made.data, stated if all(stated) else None)  # type: ignore[arg-type]
    return made.resample(size) if made.voxel_size and all(size) and len(size) == made.ndim else made  # type: ignore[arg-type]
