import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from bench.microscope import Microscope, expose
from bench.recordings import score
from gpudeconv.diagnostics import phantoms
from gpudeconv.diagnostics.phantoms import signal_to_error
from gpudeconv.estimation import noise
from gpudeconv.estimation.offset import camera_offsets
from gpudeconv.estimation.tuning import crops, trials
from gpudeconv.estimation.tuning.search import search
from gpudeconv.estimation.tuning.verdicts import Trial, Verdict
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.source import ImageSource
from gpudeconv.execution.statistics import gather_statistics
from tests.scenes import gaussian_psf

PSF = gaussian_psf((2.5, 1.5, 1.5))


def simulated(kind="filaments", photons=30, shape=(20, 56, 56), psf=PSF):
    rng, field = np.random.default_rng(7), phantoms.field_for(shape, psf)
    if kind == "filaments":
        scene = phantoms.filaments(field, rng)
    elif kind == "spots":
        scene = ndimage.gaussian_filter(1.0 * (rng.random(field) < 5e-4), 0.8)
    else:  # light everywhere
        scene = np.exp(2 * ndimage.gaussian_filter(rng.normal(size=field), 3) / 0.05)
    return phantoms.record(scene, psf, photons, rng)


def best_rl(image, truth, psf=PSF):
    scores = []
    watch = lambda state: scores.append(signal_to_error(state.estimate, truth))  # noqa: E731
    gd.deconvolve(image, psf, gd.RichardsonLucy(80), callback=watch)
    return max(scores)


@pytest.mark.parametrize(
    ("kind", "margin", "structure"), [("filaments", 1, "fibre"), ("spots", 0.5, "edge")]
)
def test_the_default_beats_the_best_stopped_rl(kind, margin, structure):
    image, truth = simulated(kind)
    method = gd.tune(image, PSF)
    assert (method.robust, method.structure) == (False, structure)
    result = gd.deconvolve(image, PSF, method)
    assert signal_to_error(result, truth) > best_rl(image, truth) + margin


def test_deconvolve_tunes_as_tune_does():
    image, psf = simulated(shape=(48, 48), psf=PSF[8])[0], PSF[8]
    tuned = gd.deconvolve(image, psf, gd.tune(image, psf))
    np.testing.assert_array_equal(gd.deconvolve(image, psf), tuned)


def test_plain_rl_is_stopped_near_its_best_and_later_with_more_light():
    counts = []
    for photons in (10, 1000):
        image, truth = simulated(photons=photons)
        method = gd.tune(image, PSF, "rl")
        counts.append(method.iterations)
        assert (
            signal_to_error(gd.deconvolve(image, PSF, method), truth) > best_rl(image, truth) - 0.5
        )
    assert counts[1] > 2 * counts[0]


def test_hot_voxels_turn_robustness_on(rng):
    psf = PSF[8]
    image, truth = simulated(photons=100, shape=(128, 128), psf=psf)
    clean = best_rl(image, truth, psf)
    image[rng.random(image.shape) < 0.01] = 1000
    method = gd.tune(image, psf)
    assert method.robust
    assert signal_to_error(gd.deconvolve(image, psf, method), truth) > clean - 1


def test_a_psf_that_is_too_wide_is_noticed():
    image, truth = simulated(photons=300, shape=(128, 128), psf=gaussian_psf((2, 2)))
    wide = gaussian_psf((2.4, 2.4))
    with pytest.warns(gd.DataWarning, match="sharper than this PSF allows"):
        method = gd.tune(image, wide)
    assert method.psf_scale == pytest.approx(1 / 1.2, abs=0.05)
    assert signal_to_error(gd.deconvolve(image, wide, method), truth) > best_rl(image, truth, wide)


def test_fixed_settings_are_kept(device):
    image, _ = simulated(shape=(4, 16, 18), psf=PSF[7:-7, 3:-3, 3:-3])
    fixed = {"iterations": 4, "contrast": 0.3, "structure": "fibre", "robust": False, "rho": 1.0}
    method = gd.tune(image, PSF[7:-7, 3:-3, 3:-3], gd.AnisotropicRL(**fixed), device=device)
    assert {name: getattr(method, name) for name in fixed} == fixed
    assert method == gd.tune(image, PSF[7:-7, 3:-3, 3:-3], gd.AnisotropicRL(**fixed), device="cpu")
    assert method.alpha not in (None, gd.AnisotropicRL()._completed().alpha)
    assert gd.tune(image, PSF, method) == method


@pytest.mark.parametrize("method", ["rl", "rrrl", "irarrl"])
@pytest.mark.parametrize("value", [0, 57])
def test_a_featureless_image(method, value):
    np.testing.assert_allclose(
        gd.deconvolve(np.full((6, 20, 20), value), PSF, method), value, rtol=1e-3
    )


def test_correlated_noise_is_noticed_and_does_not_mislead():
    image, truth = simulated(photons=20, shape=(160, 160), psf=PSF.sum(axis=0))
    smeared = ndimage.convolve1d(image, [0.25, 0.5, 0.25], axis=1)
    with pytest.warns(gd.DataWarning, match="along x share their noise"):
        result = gd.deconvolve(smeared, PSF.sum(axis=0))
    assert signal_to_error(result, truth) > best_rl(smeared, truth, PSF.sum(axis=0))


@pytest.mark.parametrize("photons", [3, 100, 10000])
@pytest.mark.parametrize("kind", ["filaments", "spots", "dense"])
def test_what_is_found_in_the_noise(kind, photons):
    image, _ = simulated(kind, photons, psf=gaussian_psf((1.3, 1.1, 1.1)))
    assert noise.correlation_reach([image]) == (0, 0, 0)
    assert noise.outliers(image).sum() < 4
    assert noise.correlation_reach([image[:, 1:] + image[:, :-1]]) == (0, 1, 0)


@pytest.mark.parametrize("photons", [10, 100, 1000])
@pytest.mark.parametrize("kind", ["filaments", "spots", "dense"])
def test_the_offset_is_found_without_eating_signal(kind, photons, rng):
    counts, _ = simulated(kind, photons, (20, 96, 96))
    if kind == "dense":  # haze, so that no part is dark
        counts += rng.poisson(0.3 * photons, counts.shape)
    camera = (2 * counts + rng.normal(100, 3, counts.shape)).round()
    light = 2 * float(counts.mean())
    assert -0.2 * light - 1 < camera_offsets(ImageSource(camera))[0] - 100 < 0.1 * light + 1
    assert camera_offsets(ImageSource(counts))[0] == pytest.approx(
        0, abs=0.02 * float(counts.mean())
    )


def test_each_channel_has_its_own_offset(rng):
    counts, _ = simulated("spots", 100)
    image = np.stack(
        [counts + rng.normal(offset, 2, counts.shape) for offset in (100, 400)], axis=-1
    )
    result = gd.deconvolve(image, PSF, gd.RichardsonLucy(30), background="auto", channel_axis=-1)
    expected = gd.deconvolve(
        image, PSF, gd.RichardsonLucy(30), background=[100, 400], channel_axis=-1
    )
    np.testing.assert_allclose(result.sum(axis=(0, 1, 2)), expected.sum(axis=(0, 1, 2)), rtol=0.1)


def test_crops_go_where_the_light_is():
    image = np.zeros((120, 400, 400), np.uint8)
    image[90:100, 300:330, 40:70] = 50
    optics = Instrument.of(PSF, image.shape, "open")
    chosen = crops.choose(
        gather_statistics(ImageSource(image)).energy, image.shape, optics, lambda *_: True
    )
    assert image[chosen[0]].sum() == image.sum()
    assert sum(image[crop].size for crop in chosen) < image.size / 16


def test_true_points_keep_their_psf_and_get_no_grain(rng):
    psf = gd.psf.gaussian(1.7).data
    image, truth = phantoms.record(1.0 * (rng.random((110, 110)) < 3e-3), psf, 200, rng)
    method = gd.tune(image, psf)
    assert (method.psf_scale, method.grain) == (1, 0)
    assert signal_to_error(gd.deconvolve(image, psf, method), truth) > 10


def test_faint_points_come_as_close_as_the_best_rl(rng):
    psf = gd.psf.gaussian(1.5).data
    image, truth = phantoms.record(1.0 * (rng.random((110, 110)) < 3e-3), psf, 40, rng)
    assert signal_to_error(gd.deconvolve(image, psf), truth) > best_rl(image, truth, psf) - 1


@pytest.mark.parametrize("width", [0.85, 0.93, 1.07, 1.15])
@pytest.mark.filterwarnings("ignore:The image is sharper")
def test_a_psf_of_the_wrong_size_does_no_more_harm_than_in_rl(width):
    image, truth = simulated(photons=100, shape=(128, 128), psf=gaussian_psf((2, 2)))
    psf = gaussian_psf((2 * width,) * 2)
    assert signal_to_error(gd.deconvolve(image, psf), truth) > best_rl(image, truth, psf) - 1


def test_a_grain_is_a_wider_psf_and_a_smoothing_afterwards(device):
    image, _ = simulated(shape=(6, 14, 16))
    settings = {"alpha": 0, "robust": False, "iterations": 6}
    options = {"boundary": "periodic", "device": device}
    result = gd.deconvolve(image, PSF, gd.RobustRL(**settings, grain=0.5), **options)
    blob = np.einsum("i,j,k->ijk", *[[0.125, 0.75, 0.125]] * 3)
    wider = ndimage.convolve(np.pad(PSF, 1), blob, mode="constant")
    weights = gd.deconvolve(image, wider, gd.RobustRL(**settings), **options)
    np.testing.assert_allclose(result, ndimage.convolve(weights, blob, mode="wrap"), atol=1e-3)


@pytest.mark.parametrize(
    ("loss", "distance", "alpha"),
    [(0.9, 0.99, 0.4), (0.9, 1.01, 1), (0.9999, 1, 1), (1.1, 1, 1)],
    ids=["clearly better", "only predicts better", "a tie", "worse"],
)
def test_less_smoothing_must_win_clearly_and_on_both_counts(loss, distance, alpha):
    def run(method, rival):
        found = {1: (1, 1), 0.4: (loss, distance)}.get(method.alpha, (2, 2))
        return Trial(method, [Verdict(30, *found, np.array([1e-3 * method.alpha]))])

    assert (
        search(gd.AnisotropicRL(alpha=1), {"alpha"}, run, False, True, 0.52).method.alpha == alpha
    )


def test_of_two_that_tie_the_smoother_is_taken():
    def run(method, rival):
        loss = {1: 1, 2.5: 1.0001}.get(method.alpha, 2)
        return Trial(method, [Verdict(30, loss, 1, np.array([1e-3 * method.alpha]))])

    assert search(gd.AnisotropicRL(alpha=1), {"alpha"}, run, False, True, 0.52).method.alpha == 2.5


def test_a_run_stops_within_the_tolerance_of_its_best():
    steps = {10: 1.0, 20: 0.3, 40: 0.1, 80: 0.0, 160: 0.05}
    trial = Trial(gd.RichardsonLucy(), [Verdict(k, 1, np.exp(s), None) for k, s in steps.items()])
    assert [trial.stopped(tolerance).iterations for tolerance in (1e-9, 0.2, 2)] == [80, 29, 10]


def test_streaks_along_the_lines_are_noticed(rng):
    image, _ = simulated(photons=30, shape=(200, 200), psf=PSF.sum(axis=0))
    image += rng.normal(0, 2, image.shape)
    assert noise.streak_share([image[None]]) == 0
    streaks = ndimage.uniform_filter1d(rng.normal(0, 3, image.shape), 12, axis=1)
    assert 0.06 < noise.streak_share([(image + streaks)[None]]) < 0.2


@pytest.mark.filterwarnings("ignore:The image is undersampled")
def test_taking_the_haze_as_known_costs_no_quality(monkeypatch):
    shape, optics = (12, 40, 40), {"na": 1.3, "emission": 520, "immersion": 1.515}
    scene = phantoms.filaments((16, 64, 64), np.random.default_rng(0))
    light, truth = expose(scene, shape, Microscope(1.3, voxel=(0.3, 0.16, 0.16)))
    image = np.random.default_rng(1).poisson(300 * light / light.max())
    psf = gd.psf.widefield(voxel_size=(0.3, 0.16, 0.16), **optics, stack_shape=shape)
    hazes, haze = [], trials.haze
    monkeypatch.setattr(trials, "haze", lambda *given: hazes.append(haze(*given)) or hazes[-1])
    quick = gd.deconvolve(image, psf)
    assert 0.1 < hazes[0].sum() / image.sum() < 0.9
    monkeypatch.setattr(trials, "haze", lambda *_: None)
    assert score(quick, truth) > score(gd.deconvolve(image, psf), truth) - 0.2
