from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backend import get_backend
from gpudeconv.diagnostics import phantoms
from gpudeconv.diagnostics.phantoms import signal_to_error
from gpudeconv.estimation import crops
from gpudeconv.estimation.holdout import WHOLE_LINE, find_reach
from gpudeconv.estimation.inspect.likelihood import fit_detector
from gpudeconv.estimation.inspect.outliers import find_outliers
from gpudeconv.estimation.tune import trials
from gpudeconv.estimation.tune.scores import Trial, Verdict
from gpudeconv.estimation.tune.search import Search
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.source import ImageSource
from gpudeconv.execution.statistics import gather_statistics
from tests.scenes import gaussian_psf
from tests.support.measures import score
from tests.support.microscope import Microscope, expose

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
    detector = fit_detector([image])
    assert find_reach(detector.correlation) == (0, 0, 0)
    assert find_outliers(image, detector, gaussian_psf((1.3, 1.1, 1.1))).sum() < 4
    assert find_reach(fit_detector([image[:, 1:] + image[:, :-1]]).correlation)[:2] == (0, 2)


@pytest.mark.parametrize("photons", [10, 100, 1000])
@pytest.mark.parametrize("kind", ["filaments", "spots", "dense"])
def test_the_offset_is_found_without_eating_signal(kind, photons, rng):
    counts, _ = simulated(kind, photons, (20, 96, 96))
    if kind == "dense":  # haze, so that no part is dark
        counts += rng.poisson(0.3 * photons, counts.shape)
    camera = (2 * counts + rng.normal(100, 3, counts.shape)).round()
    light = 2 * float(counts.mean())
    assert -0.2 * light - 1 < fit_detector([camera]).offset - 100 < 0.1 * light + 1
    assert fit_detector([counts]).offset == pytest.approx(0, abs=0.02 * float(counts.mean()))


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


@pytest.mark.parametrize(("lead", "expected"), [(-30, 40), (0, 28.3), (30, 20)])
def test_a_narrower_psf_has_its_say_in_the_iterations_by_its_odds(lead, expected):
    def run(methods, rival, by_loss):
        scores = {1.0: Verdict(40, 0.0, 0.0), 0.9: Verdict(20, -lead - 2.0, 0.0)}
        return [Trial(m, [scores[m.psf_scale]]) for m in methods]

    stated = Search(gd.AnisotropicRL(alpha=1, sigma=0.7, psf_scale=1.0), {"alpha"}, run)
    narrower = stated.vary(psf_scale=0.9)
    for search in (stated, narrower):
        search.descend()
    stated.admit(narrower, 2.0)
    method, iterations = stated.conclude()
    assert (method.psf_scale, iterations) == (1.0, pytest.approx(expected, abs=0.1))


def test_a_grain_over_depth_is_a_smoothing_before_the_blur(rng):
    psfs = [np.pad(gaussian_psf((1.0,) * 3), 1), gaussian_psf((1.4,) * 3)]
    optics = Instrument.of(gd.PSFGrid(np.array(psfs), [[0, 19]]), (20, 16, 16), "open")
    frame, cpu = optics.frame((1, 20, 16, 16), np.dtype(float)), get_backend("cpu")

    def blur(grain, scene):
        operator = optics.model(gd.AnisotropicRL(grain=grain), frame).operator(cpu, frame)
        field = np.zeros((1, *(axis.object_size for axis in operator.axes)))
        field[(0, *(axis.interior for axis in operator.axes))] = scene
        return operator.forward(field).copy()

    scene = np.pad(rng.random((16, 12, 12)) ** 20, 2)
    blob = np.einsum("i,j,k->ijk", *[[0.125, 0.75, 0.125]] * 3)
    expected = blur(0, ndimage.convolve(scene, blob))
    assert abs(blur(0.5, scene) - expected).max() < 0.1 * abs(blur(0, scene) - expected).max()


def test_a_grain_is_a_wider_psf_and_a_smoothing_afterwards(device):
    image, _ = simulated(shape=(6, 14, 16))
    settings = {"alpha": 0, "robust": False, "iterations": 6}
    options = {"boundary": "periodic", "device": device}
    result = gd.deconvolve(image, PSF, gd.RobustRL(**settings, grain=0.5), **options)
    blob = np.einsum("i,j,k->ijk", *[[0.125, 0.75, 0.125]] * 3)
    wider = ndimage.convolve(np.pad(PSF, 1), blob, mode="constant")
    weights = gd.deconvolve(image, wider, gd.RobustRL(**settings), **options)
    np.testing.assert_allclose(result, ndimage.convolve(weights, blob, mode="wrap"), atol=1e-3)


def search_on(cost, free=("alpha",)):
    """With a cost that is a function of the method, at 20 and at 45 iterations."""

    def run(methods, rival, by_loss):
        return [Trial(m, [Verdict(k, cost(m), 0.0) for k in (20, 45)]) for m in methods]

    search = Search(gd.AnisotropicRL(alpha=1, sigma=0.7), set(free), run)
    search.descend()
    search.try_voxels()
    return search.conclude()


def test_the_search_follows_the_best_smoothing_without_a_jump():
    wanted = np.geomspace(0.02, 50, 200)
    found = [search_on(lambda m, a=a: 5 * np.log(m.alpha / a) ** 2)[0].alpha for a in wanted]
    assert abs(np.log(found / wanted)).max() < 0.2
    assert 0 <= np.diff(np.log(found)).min() <= np.diff(np.log(found)).max() < 0.2


def test_without_evidence_the_search_keeps_its_guess_and_the_middle_checkpoint():
    method, iterations = search_on(lambda m: 0.0)
    assert (method.alpha, iterations) == (1, pytest.approx(30))


@pytest.mark.parametrize(("evidence", "has_blobs"), [(4, True), (20, False)])
def test_single_voxels_need_clear_evidence(evidence, has_blobs):
    costs = {0.0: -evidence, 0.52: -1}
    method, _ = search_on(lambda m: costs.get(m.grain, 0.0), ("alpha", "grain"))
    assert (method.grain > 0.4) == has_blobs


def test_long_steps_do_not_grow_into_ripples(rng):
    psf = gaussian_psf((4, 4))
    scene = ndimage.gaussian_filter(rng.normal(size=phantoms.field_for((96, 96), psf)), 8)
    image, truth = phantoms.record(ndimage.gaussian_filter(1.0 * (scene > 0), 2), psf, 30, rng)
    method = gd.tune(image, psf)

    def run(iterations, **changes):
        changed = replace(method, iterations=iterations, **changes)
        return signal_to_error(gd.deconvolve(image, psf, changed), truth)

    assert run(400) > run(60) - 0.3 > run(400, braking=0) + 1


def test_streaks_along_the_lines_are_noticed(rng):
    image, _ = simulated(photons=30, shape=(200, 200), psf=PSF.sum(axis=0))
    image += rng.normal(0, 2, image.shape)
    assert fit_detector([image[None]]).correlation == ((), (), ())
    streaks = ndimage.uniform_filter1d(rng.normal(0, 3, image.shape), 12, axis=1)
    correlation = fit_detector([(image + streaks)[None]]).correlation
    assert find_reach(correlation) == (0, 0, WHOLE_LINE)
    assert 0.06 < correlation[2][0] < 0.2


@pytest.mark.filterwarnings("ignore:The image is undersampled")
def test_taking_the_haze_as_known_costs_no_quality(monkeypatch):
    shape, optics = (12, 40, 40), {"na": 1.3, "emission": 520, "immersion": 1.515}
    psf = gd.psf.widefield(voxel_size=(0.3, 0.16, 0.16), **optics, stack_shape=shape)
    method, haze, gains = gd.AnisotropicRL(structure="edge"), trials.haze, []
    field = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(16, 64, 64)), (2, 4, 4))
    fibres = phantoms.filaments(field.shape, np.random.default_rng(0))
    # Two searches differ by chance too, by some tenths of a decibel on any one scene.
    for scene in (fibres, 1.0 * (field > field.std()), np.exp(-((4 * field / field.std()) ** 2))):
        light, truth = expose(scene, shape, Microscope(1.3, voxel=(0.3, 0.16, 0.16)))
        image, hazes = np.random.default_rng(1).poisson(300 * light / light.max()), []
        monkeypatch.setattr(trials, "haze", lambda *a, h=hazes: h.append(haze(*a)) or h[-1])
        quick = gd.deconvolve(image, psf, method)
        assert 0.1 < hazes[0].sum() / image.sum() < 0.9
        monkeypatch.setattr(trials, "haze", lambda *_: None)
        gains.append(score(quick, truth) - score(gd.deconvolve(image, psf, method), truth))
    assert np.mean(gains) > -0.2
    assert gains[0] > -0.2


@pytest.mark.parametrize(
    ("losses", "distances", "goes_on"),
    [
        ((0,), (0,), True),
        ((0, 0.5), (0, 0), True),  # level, so that the last usual checkpoint has a say
        ((0, 3), (0, 0), False),
        ((0, -1), (0, 5), True),  # its predictions may yet be asked for
        ((0, -5, -5.5), (0, 0, 0), False),
        ((0, -5, -8), (0, 0, 0), True),
        ((40, 35, 32), (0, 0, 0), False),  # too far behind
    ],
)
def test_a_candidate_runs_while_it_may_still_gain(losses, distances, goes_on):
    trial = Trial(None, list(map(Verdict, (20, 27, 36), losses, distances)), usual=3)
    assert trial.goes_on(rival=0.0, by_loss=False) == goes_on


def test_refreshing_the_tensor_less_often_changes_a_long_run_little(monkeypatch):
    image, truth = simulated(photons=100, shape=(12, 32, 32))
    method = gd.AnisotropicRL(150, alpha=0.02, structure="edge", step_size=3.2, braking=2.0)
    result = gd.deconvolve(image, PSF, method)
    monkeypatch.setattr(gd.AnisotropicRL, "_BALL_LAG", 1)
    always = gd.deconvolve(image, PSF, method)
    assert 0 < np.linalg.norm(result - always) < 0.1 * np.linalg.norm(always - truth)
