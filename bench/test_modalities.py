"""`gpudeconv run` on the other microscopes, as `scanners` simulates them."""

import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, signal

import gpudeconv as gd
from bench import scenes
from bench.margins import DECIBELS, DRIFT
from gpudeconv.cli import main
from gpudeconv.operators.skew import Skew, UprightGrid
from tests.support import scanners
from tests.support.measures import score
from tests.support.microscope import Microscope
from tests.support.scanners import counted, sted_image

OIL = {"na": 1.4, "immersion": 1.515}


def run(stack, *flags, **optics):
    """The result, and what was chosen."""
    with tempfile.TemporaryDirectory() as folder:
        raw, out = Path(folder, "raw.tif"), Path(folder, "out.ome.tif")
        gd.io.write(raw, stack)
        stated = [f"--{key.replace('_', '-')}={value}" for key, value in optics.items()]
        with pytest.raises(SystemExit, match="0"):
            main(["run", str(raw), "-o", str(out), "--no-preview", *map(str, flags), *stated])
        return np.array(gd.io.read(out)), tomllib.loads(Path(f"{out}.record.toml").read_text())[
            "chosen"
        ]


def middle(array, shape):
    return array[
        (
            ...,
            *(
                slice((m - n) // 2, (m + n) // 2)
                for m, n in zip(array.shape[-3:], shape, strict=True)
            ),
        )
    ]


@pytest.mark.parametrize("specimen", ["tubules", "vesicles"])
def test_a_spinning_disk(benchmark, report, specimen):
    rng, lens, shape = np.random.default_rng(41), Microscope(voxel=(0.25, 0.08, 0.08)), (32, 72, 72)
    scene = scenes.specimen(specimen, (44, 144, 144), rng)
    psf = scanners.spinning_disk(lens, 0.488, 1.1, 5.6, (37, 107, 107))
    image = counted(middle(signal.fftconvolve(np.float32(scene), psf, "same"), shape), 400, rng)
    stack, truth = gd.io.Stack(image, "ZYX", lens.voxel), middle(scene, shape)
    more = {"spinning-disk": {"pinhole": 1.1}, "confocal": {"pinhole": 1.1}, "widefield": {}}

    def scores():
        return {
            name: score(run(stack, modality=name, emission=520, **OIL, **own)[0], truth)
            for name, own in more.items()
        }

    found = benchmark.pedantic(scores)
    report(", ".join(f"{name} {value:.1f} dB" for name, value in found.items()))
    assert found.pop("spinning-disk") >= max(found.values()) + 1


@pytest.mark.parametrize("kind", ["beads", "filaments"])
def test_the_sted_factor(benchmark, report, kind):
    optics, true = (
        {"voxel_size": (0.015, 0.015), "emission": 670, "excitation": 640, "depletion": 775},
        (4, 12, 30),
    )

    def fitted():
        return [
            gd.psf.fit(sted_image(kind, each, 51), gd.psf.sted, **OIL, **optics).optics[
                "saturation"
            ]
            for each in true
        ]

    found = benchmark.pedantic(fitted)
    report(f"{found} for {true}")
    assert found == pytest.approx(true, rel=0.25)


@pytest.mark.parametrize("specimen", ["tubules", "vesicles"])
def test_a_detector_array(benchmark, report, specimen):
    rng, lens, shape = np.random.default_rng(61), Microscope(voxel=(0.15, 0.04, 0.04)), (12, 96, 96)
    scene = np.float32(
        ndimage.zoom(scenes.specimen(specimen, (20, 96, 96), rng), (1, 1.5, 1.5), order=1)
    )
    psfs = scanners.detector_array(lens, 0.488, (8, 24, 24))
    light = np.array([middle(signal.fftconvolve(scene, psf, "same"), shape) for psf in psfs])
    images, truth = (
        counted(light, 60, rng, np.quantile(light.sum(axis=0), 0.999)),
        middle(scene, shape),
    )
    optics = {"emission": 520, "excitation": 488, **OIL}
    ours = benchmark.pedantic(
        run, (gd.io.Stack(images, "CZYX", lens.voxel), "--axes=ZHYX"), optics
    )[0]
    summed = gd.io.Stack(images.sum(axis=0, dtype="u2"), "ZYX", lens.voxel)
    theirs = run(summed, modality="confocal", pinhole=1.2, **optics)[0]
    report(f"{score(ours, truth):.1f} dB, against {score(theirs, truth):.1f} for the sum")
    recorded = {"tubules": 0.3, "vesicles": 0.8}[specimen]
    assert score(ours, truth) - score(theirs, truth) > recorded - DECIBELS


SIDE, ANGLE, STEP, SHEET = 0.052, 31.8, 0.35, {"na": 1.1, "immersion": 1.333, "emission": 520}


def skewed(scene, shape, rng, photons=200):
    lens = Microscope(1.1, 1.333, voxel=(SIDE,) * 3)
    light = scanners.skewed_scan(scene, SIDE, lens, 0.9, ANGLE, STEP, shape)
    return gd.io.Stack(counted(light, photons, rng), "ZYX", (STEP, 2 * SIDE, 2 * SIDE))


@pytest.mark.parametrize("specimen", ["tubules", "vesicles"])
@pytest.mark.filterwarnings("ignore:Neighbours along")  # as those of a deskewed stack do
def test_a_skewed_stack(benchmark, report, specimen):
    rng, shape = np.random.default_rng(71), (40, 110, 56)
    scene = ndimage.zoom(
        np.float32(scenes.specimen(specimen, (78, 252, 56), rng)),
        2,
        order=1,
        grid_mode=True,
        mode="nearest",
    )
    stack, optics = (
        skewed(scene, shape, rng),
        {"modality": "lightsheet", "sheet_thickness": 0.9, **SHEET},
    )
    grid = UprightGrid(Skew.of(ANGLE, stack.voxel_size), shape)
    z, y, x = np.indices(grid.shape)
    places = [
        scanners.ORIGIN / SIDE + 2 * (each - margin) - 0.5
        for each, margin in zip((z, y), grid.margins, strict=True)
    ]
    truth = ndimage.map_coordinates(
        ndimage.uniform_filter(scene, 2, origin=-1), [*places, 2 * x], order=1
    )
    covered = gd.deskew(np.ones(shape), ANGLE, stack.voxel_size) > 0.99 * grid.gain
    inside = ndimage.binary_erosion(covered, iterations=2)

    def ours():
        return run(stack, skew_angle=ANGLE, **optics)[0]

    def theirs():
        """With the PSF deskewed in the same way, and nothing known outside the scan."""
        psf = gd.psf.lightsheet(
            voxel_size=stack.voxel_size, sheet_thickness=0.9, skew_angle=ANGLE, **SHEET
        )
        upright = gd.deskew(psf.data, ANGLE, stack.voxel_size)
        centre = np.subtract(upright.shape, 1) / 2 + (np.array(upright.shape) % 2 == 0) / 2
        upright = ndimage.shift(upright, centre - ndimage.center_of_mass(upright), order=3).clip(0)
        return gd.deconvolve(
            gd.deskew(stack.data, ANGLE, stack.voxel_size),
            upright,
            gd.AnisotropicRL(psf_scale=1),
            mask=covered,
        )

    found = {}
    for each in (ours, theirs):
        start = time.process_time()
        result = benchmark.pedantic(each) if each is ours else each()
        found[each] = score(result[inside], truth[inside]), time.process_time() - start
    report(
        "{:.1f} dB in {:.0f} s; deskewed first, {:.1f} dB in {:.0f} s".format(
            *found[ours], *found[theirs]
        )
    )
    recorded = {"tubules": 1.9, "vesicles": 1.0}[specimen]
    assert found[ours][0] - found[theirs][0] > recorded - DECIBELS
    recorded = {"tubules": 0.75, "vesicles": 1.3}[specimen]
    assert found[ours][1] <= DRIFT * recorded * found[theirs][1]


@pytest.mark.parametrize("sheet", ["gaussian", "lattice"])
@pytest.mark.parametrize("specimen", ["tubules", "vesicles", "filaments", "blobs"])
def test_two_unmatched_iterations(benchmark, report, specimen, sheet):
    rng, voxel = np.random.default_rng(72), (0.2, 2 * SIDE, 2 * SIDE)
    z = voxel[0] * np.arange(-10, 11)[:, None, None]
    lit = {"gaussian": 2 ** -((z / 0.6) ** 2), "lattice": 2 ** -(z**2) * np.cos(np.pi * z) ** 2}
    scene = scenes.specimen(specimen, (68, 188, 188), rng)
    true = Microscope(1.1, 1.333, voxel=voxel).psf((10, 14, 14)) * lit[sheet]
    counts = counted(signal.fftconvolve(scene, true, "valid"), 1000, rng)
    psf = gd.psf.widefield(voxel_size=voxel, shape=true.shape, **SHEET).data * lit[sheet]

    def measure(method):
        gd.deconvolve(counts, psf, method)
        start = time.process_time()
        result = gd.deconvolve(counts, psf, method)
        return time.process_time() - start, score(result, scene[10:-10, 14:-14, 14:-14])

    quick = benchmark.pedantic(measure, [gd.RichardsonLucy(2, back_projector="wiener-butterworth")])
    classic = measure(gd.RichardsonLucy(15, scheme="classic"))
    report(
        f"{quick[1]:.1f} dB, against {classic[1]:.1f}, in {quick[0] / classic[0]:.2f} of the time"
    )
    assert quick[0] < DRIFT * 0.6 * classic[0]
    assert quick[1] > classic[1] - 0.5
