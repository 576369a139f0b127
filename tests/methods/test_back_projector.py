"""Richardson-Lucy with a Wiener-Butterworth back projector."""

import math
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy import signal

import gpudeconv as gd
from gpudeconv.backend import get_backend
from gpudeconv.diagnostics.phantoms import filaments
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.recording import Recording
from gpudeconv.execution.source import Chunk
from gpudeconv.methods.back_projector import _fade_at_edges, calculate_filter
from tests import scenes
from tests.methods.test_parity import SITUATIONS
from tests.oracles import relative_error
from tests.pipeline.test_batch import record, save
from tests.support.measures import score
from tests.support.microscope import Microscope

QUICK = gd.RichardsonLucy(back_projector="wiener-butterworth")
VOXEL, DEPTHS = (0.2, 0.104, 0.104), 0.2 * np.arange(-8, 9)[:, None, None]
SHEETS = {
    "gaussian": 2 ** -((DEPTHS / 0.55) ** 2),
    "lattice": 2 ** -(DEPTHS**2) * np.cos(np.pi * DEPTHS / 0.9) ** 2,
}


def recorded(sheet, shape=(40, 80, 84)):
    """The counts, the truth, and a PSF from another model than the one that blurred."""
    rng, optics = np.random.default_rng(9), {"na": 1.1, "immersion": 1.333, "emission": 520}
    scene, true = filaments(shape, rng), Microscope(1.1, 1.333, voxel=VOXEL).psf((8, 12, 12))
    true = true * SHEETS[sheet]
    light = signal.fftconvolve(scene, true / true.sum(), "valid").clip(0)
    scale = 2000 / light.max()
    psf = gd.psf.widefield(voxel_size=VOXEL, shape=true.shape, **optics).data * SHEETS[sheet]
    return rng.poisson(scale * light + 100), scale * scene[8:-8, 12:-12, 12:-12], psf


@pytest.mark.parametrize("upsample", [1, 2])
@pytest.mark.parametrize("sheet", SHEETS)
def test_two_iterations_do_the_work_of_fifteen(sheet, upsample):
    counts, truth, psf = recorded(sheet)
    truth = truth[: 1 - upsample or None]
    psf, voxel = gd.psf.PSF(psf, VOXEL), (VOXEL[0] * upsample, *VOXEL[1:])
    options = {"background": 100, "upsample": upsample, "voxel_size": voxel}
    classic, quick = (
        gd.deconvolve(counts[::upsample], psf, method, **options)
        for method in (gd.RichardsonLucy(15, scheme="classic"), QUICK)
    )
    assert score(quick, truth) > score(classic, truth) - 0.5
    assert quick.sum() == pytest.approx(classic.sum(), rel=0.05)
    assert quick.min() >= 0


def test_the_filter_fades_as_the_light_leaves_the_field(rng):
    psf = np.einsum("i,j,k->ijk", *(rng.random(taps) for taps in (4, 5, 6)))
    optics, chunk = Instrument.of(psf, (7, 9, 12), "open"), Chunk(np.ones((1, 7, 9, 12)), None, 0.0)
    problem = Recording.of(get_backend("cpu"), optics, chunk, np.dtype(float)).into_problem(QUICK)
    recorded = signal.correlate(np.ones((7, 9, 12)), psf / psf.sum())
    np.testing.assert_allclose(math.prod(_fade_at_edges(problem)), recorded**2, atol=1e-12)


def test_the_filter_follows_a_support_that_lies_aslant():
    z, y, x = np.ogrid[-9:10, -24:25, -8:9]
    psf = np.exp(-(z**2) / 12 - (y + 2 * z) ** 2 / 6 - x**2 / 6)
    taps = calculate_filter(psf, 0.06, 1, (99, 99, 99))
    passed, gains = (
        abs(np.fft.rfftn(k, (64, 128, 64), (0, 1, 2))) for k in (psf / psf.sum(), taps)
    )
    inside = passed > 0.05
    np.testing.assert_allclose(gains[inside], 1.06 / (passed[inside] ** 2 + 0.06), atol=1.5)
    assert gains[passed < 1e-4].mean() < 0.02 * gains.max()


@pytest.mark.parametrize("situation", SITUATIONS)
def test_the_gpu_matches_the_cpu(gpu, situation):
    image, options = SITUATIONS[situation]
    psf = scenes.lopsided_psf((5, 6) if "channel_axis" in options else (4, 5, 6))
    there, here = (gd.deconvolve(image, psf, QUICK, device=d, **options) for d in (gpu, "cpu"))
    assert relative_error(there, here) < 1e-4


def test_tiles_give_the_whole():
    counts, _, psf = recorded("lattice", (28, 50, 300))
    tiled = gd.deconvolve(da.from_array(counts, (12, 26, 95)), psf, QUICK, background=100)
    assert len(tiled.chunks[2]) > 1
    assert relative_error(tiled.compute(), gd.deconvolve(counts, psf, QUICK, background=100)) < 2e-3


@pytest.mark.parametrize("level", [0, 50])
def test_an_even_field_stays_even_across_a_hole(level):
    mask = np.pad(np.zeros((6, 20, 20), bool), 8, constant_values=True)
    result = gd.deconvolve(np.full(mask.shape, level), scenes.lopsided_psf(), QUICK, mask=mask)
    np.testing.assert_allclose(result[mask], level, atol=0.05)


def test_its_memory_is_predicted():
    image, psf = scenes.textured((32, 128, 128)).astype("u2"), scenes.gaussian_psf((1.5, 1.2, 1.2))
    gd.deconvolve(image, psf, QUICK, device="cpu")
    tracemalloc.start()
    gd.deconvolve(image, psf, QUICK, device="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert gd.estimate_memory(image.shape, psf, QUICK, device="cpu") == pytest.approx(peak, rel=0.2)


def test_the_command_takes_it_and_names_it(command):
    counts, _, psf = recorded("gaussian")
    save("a.tif", counts.astype("u2")), save("psf.tif", psf.astype("f4"))
    flags = "a.tif", "-o", "b.tif", "--psf", "psf.tif", "--back-projector", "wiener-butterworth"
    assert "is not a setting of" in command("run", *flags).err
    assert "semi-implicit" in command("run", *flags, "--method=rl", "--scheme=semi-implicit").err
    done = command("run", *flags, "--method", "rl", "--no-preview")
    assert "Wiener-Butterworth back projector, 2 iterations" in done.err
    assert record("b.tif")["chosen"][0]["trusted"]
