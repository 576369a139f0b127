"""Fitting the optics to stacks from a simulated microscope that shares no code with the model."""

import re
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backend import get_backend
from gpudeconv.diagnostics import phantoms
from gpudeconv.estimation.calibrate.gauss_newton import Unknown, supported_fit
from tests.support.microscope import Microscope, expose

pytestmark = pytest.mark.filterwarnings("ignore:The image is undersampled")

STATED = Microscope(1.3, voxel=(0.3, 0.16, 0.16))
OPTICS = {"voxel_size": STATED.voxel, "na": 1.3, "emission": 520, "immersion": 1.515}
FLAGS = ("--modality", "widefield", "--na", 1.3, "--emission", 520, "--immersion", 1.515)


@cache
def light(seed=0, **errors):
    scene = phantoms.filaments((22, 80, 80), np.random.default_rng(seed))
    blurred, _ = expose(scene, (16, 48, 48), replace(STATED, **errors))
    return 2000 * blurred / blurred.max()


def recorded(expected):
    rng = np.random.default_rng(1)
    return (rng.poisson(expected) + rng.normal(100, 2, expected.shape)).round().astype(np.uint16)


def test_right_optics_stay_as_they_are():
    fit = gd.psf.fit(recorded(light()), gd.psf.widefield, **OPTICS)
    assert fit.optics == OPTICS | {"stack_shape": (16, 48, 48)}
    assert fit.misfit == fit.stated_misfit < 1.2
    assert (fit.gains == 1).all()


def test_a_lower_na_is_found():
    fit = gd.psf.fit(recorded(light(na=1.1)), gd.psf.widefield, **OPTICS)
    assert fit.optics["na"] == pytest.approx(1.1, abs=0.04)
    assert fit.misfit < 1.2 < fit.stated_misfit
    np.testing.assert_array_equal(fit.psf.data, gd.psf.widefield(**fit.optics).data)


@pytest.mark.parametrize("waves", [-1.5, 1.5])
def test_spherical_aberration_is_found_with_its_sign(waves):
    fit = gd.psf.fit(recorded(light(spherical=waves)), gd.psf.widefield, **OPTICS)
    assert fit.optics["spherical"] == pytest.approx(waves, abs=0.4)


def test_flicker_is_found():
    lamp = np.random.default_rng(3).normal(1, 0.04, 16)
    with pytest.warns(gd.DataWarning, match="flickers"):
        fit = gd.psf.fit(recorded(light() * lamp[:, None, None]), gd.psf.widefield, **OPTICS)
    assert np.std(fit.gains / lamp) < 0.4 * np.std(lamp)
    assert fit.optics["na"] == pytest.approx(1.3, abs=0.03)


def bleached():
    """A specimen whose cone lies within the field, so that its planes should hold equal light."""
    scene = np.pad(
        phantoms.filaments((8, 20, 20), np.random.default_rng(2)), [(5, 5), (24, 24), (24, 24)]
    )
    blurred, _ = expose(scene, (12, 56, 56), STATED)
    return recorded(3000 * blurred / blurred.max() * np.geomspace(1, 0.5, 12)[:, None, None])


def test_bleaching_is_found(command):
    gains = gd.psf.fit(bleached(), gd.psf.widefield, **OPTICS).gains
    assert gains[-1] / gains[0] == pytest.approx(0.5, abs=0.1)
    gd.io.write("raw.tif", gd.io.Stack(bleached(), "ZYX", STATED.voxel))
    done = command("run", "raw.tif", "-o", "out.tif", *FLAGS, "--method", "rl", "--iterations", 60)
    assert "Warning: Channel 0 bleaches by" in done.err
    assert chosen("out.tif")["misfit"] < 1.2


def test_the_fit_runs_on_a_gpu(gpu, monkeypatch):
    monkeypatch.setattr("gpudeconv.estimation.calibrate.comparison._CONE_STOPS", (1, 2))
    monkeypatch.setattr("gpudeconv.estimation.calibrate.optics._ZERNIKE_STEPS", 1)
    monkeypatch.setattr("gpudeconv.estimation.calibrate.optics._ROUND_STEPS", 1)
    image = recorded(light())[4:12, :16, :16]
    ours, cpu = (gd.psf.fit(image, gd.psf.widefield, **OPTICS, device=d) for d in (gpu, "cpu"))
    assert ours.stated_misfit == pytest.approx(cpu.stated_misfit, rel=1e-3)
    assert ours.misfit == pytest.approx(cpu.misfit, rel=1e-2)


@pytest.mark.parametrize(
    ("image", "model", "optics", "error", "words"),
    [
        (np.ones((9, 9)), gd.psf.widefield, OPTICS, ValueError, "stack"),
        (np.ones((9, 9, 9)), gd.psf.gaussian, OPTICS, TypeError, "such as gd.psf.widefield"),
        (np.ones((9, 9, 9)), gd.psf.widefield, {"na": 1}, TypeError, "voxel_size"),
        (np.full((9, 9, 9), np.nan), gd.psf.widefield, OPTICS, ValueError, "No voxel"),
    ],
)
def test_bad_input(image, model, optics, error, words):
    with pytest.raises(error, match=words):
        gd.psf.fit(image, model, **optics)


def test_only_parameters_with_evidence_are_kept(rng):
    x = np.linspace(0, 1, 4000)
    data = np.exp(-1.5 * x) + rng.normal(0, 0.05, x.shape)
    unknowns = dict.fromkeys(("decay", "ripple"), Unknown(0.01, 1, -3, 3))

    def residuals(values):
        model = np.exp(-values.get("decay", 0) * x) + values.get("ripple", 0) * np.sin(40 * x)
        return (data - model) / 0.05

    values, before, after = supported_fit(
        lambda many: list(map(residuals, many)), unknowns, get_backend("cpu")
    )
    assert values == {"decay": pytest.approx(1.5, abs=0.03)}
    assert before > 50 * after
    assert after == pytest.approx(1, abs=0.06)


def chosen(output):
    return tomllib.loads(Path(f"{output}.record.toml").read_text())["chosen"][0]


def test_run_fits_once_and_says_what_it_found(command, monkeypatch):
    monkeypatch.setattr("gpudeconv.pipeline.console._SECONDS_BETWEEN_LINES", 0)
    for name, seed in (("a", 0), ("b", 1)):
        gd.io.write(
            f"raw/{name}.tif", gd.io.Stack(recorded(light(seed, na=1.1)), "ZYX", STATED.voxel)
        )
    flags = (*FLAGS, "--method", "rl", "--iterations", 60, "--no-preview")
    done = command("run", "raw", "-o", "out", *flags)
    assert done.err.count("Fitting the optics") == 1
    assert re.search(r"Fitting: \d+%, about \d+ s left", done.err)
    first, second = chosen("out/a_decon.ome.tif"), chosen("out/b_decon.ome.tif")
    assert first["fit"] == second["fit"]
    assert first["fit"]["stated"]["na"] == 1.3
    for text in (done.err, Path("out/report.html").read_text()):
        assert f"na {first['fit']['fitted']['na']} (stated 1.3)" in text
        assert f"{first['misfit']:.3g} times the noise" in text

    again = command("run", "--config", "out/b_decon.ome.tif.record.toml", "-o", "again.tif")
    assert "Fitting" not in again.err
    np.testing.assert_array_equal(gd.io.read("again.tif"), gd.io.read("out/b_decon.ome.tif"))

    plain = command("run", "raw/a.tif", "-o", "plain.tif", *flags, "--no-fit-psf")
    assert "Fitting" not in plain.err
    assert "fit" not in chosen("plain.tif")
    assert chosen("plain.tif")["misfit"] > 1.2 * first["misfit"]


@pytest.mark.parametrize(("sigma", "trusted"), [(1.2, True), (4, False)])
def test_a_misfit_far_above_the_noise_is_a_warning(command, rng, sigma, trusted):
    psf = gd.psf.gaussian(1.2).data
    image, _ = phantoms.record(phantoms.filaments((130, 130), rng), psf, 1000, rng)
    gd.io.write("image.tif", gd.io.Stack(image, "YX"))
    gd.io.write("psf.tif", gd.io.Stack(gd.psf.gaussian(sigma).data.astype("f4"), "YX"))
    done = command("run", "image.tif", "-o", "out.tif", "--psf", "psf.tif", "--method", "rl")
    assert ("Do not trust channel 0" not in done.err) == trusted
    assert (0.5 < chosen("out.tif")["misfit"] < 1.3) == trusted


@pytest.mark.filterwarnings("ignore::gpudeconv.DataWarning")
@pytest.mark.parametrize("scattered", [0.0, 0.5])
def test_haze_that_no_lens_makes_is_not_trusted(scattered):
    """Light that is scattered sideways, in every second pair of planes."""
    blurred = 30 * light()
    veil = ndimage.gaussian_filter(blurred, (0, 6, 6)) * (np.arange(16) // 2 % 2)[:, None, None]
    image = np.random.default_rng(1).poisson(blurred + scattered * np.roll(veil, 24, 2)) + 100
    settings = {"method": "rl", "iterations": 30, "background": 100, "find_flaws": False}
    found = gd.restore(image, modality="widefield", **OPTICS, **settings, progress=False)
    assert any("its haze" in each for each in found.record["record"]["warnings"]) == bool(scattered)


def test_an_unknown_that_has_waited_costs_one_slope(rng):
    x, tried = np.linspace(0, 1, 4000), []
    data = 2 * x - np.cos(9 * x) + rng.normal(0, 0.05, x.shape)
    shapes = {"slope": x, "wave": np.cos(9 * x), "ripple": np.sin(40 * x)}

    def residuals(many):
        tried.extend(many)
        return [(data - sum(v * shapes[k] for k, v in each.items())) / 0.05 for each in many]

    unknowns = dict.fromkeys(shapes, Unknown(0.01, 1, -3, 3))
    values, *_ = supported_fit(residuals, unknowns, get_backend("cpu"))
    assert values == pytest.approx({"slope": 2, "wave": -1}, abs=0.01)
    assert tried[-1] == values | {"ripple": 0.01}
    assert len(tried) == 1 + (3 + 2) + (2 + 2) + 1  # the start, two steps with slopes, and that
