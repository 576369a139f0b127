import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.backend import get_backend
from gpudeconv.diagnostics import phantoms
from gpudeconv.execution.instrument import Instrument
from gpudeconv.tasks.views import alternation, placing, psf_step
from tests import oracles, scenes
from tests.oracles import relative_error

BAR, HOOK = np.ones((1, 5)) / 5, np.array([[0, 0, 1], [3, 4, 2], [0, 0, 0]]) / 10
FIXED = gd.Variational(8, alpha=0.2, penaliser="total-variation", contrast=1, robust=False)


def pattern(shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, *shape))
    return 50 + sum(
        70.0 * (ndimage.gaussian_filter(n, s) > 0) for n, s in zip(noise, (1.5, 4), strict=True)
    )


def turn(degrees, shape, shift=0):
    """About the centre, and in a stack about y."""
    cos, sin, ndim = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), len(shape)
    matrix, centre = np.eye(ndim + 1), (np.array(shape) - 1) / 2
    matrix[np.ix_([0, ndim - 1], [0, ndim - 1])] = np.round([[cos, sin], [-sin, cos]], 12)
    matrix[:-1, -1] = centre - matrix[:-1, :-1] @ centre + shift
    return matrix


def seen(truth, matrix, psf, shape=None):
    return ndimage.convolve(
        ndimage.affine_transform(truth, matrix, output_shape=shape, mode="reflect"), psf
    )


def error(image, truth):
    return np.std((image - truth)[(slice(4, -4),) * truth.ndim])


def test_two_views_beat_one_with_masks_shapes_and_psfs_of_their_own(rng):
    truth, matrices = pattern((48, 48)), [np.eye(3), turn(70, (48, 48), (3, -2))]
    psfs = [np.ones((1, 9)), np.ones((1, 7))]
    views = [
        seen(truth, m, p / p.sum(), s)
        for m, p, s in zip(matrices, psfs, [None, (44, 52)], strict=True)
    ]
    views = [view + rng.normal(0, 2, view.shape) for view in views]
    mask = rng.random((44, 52)) > 0.1
    views[1][~mask] = 1e4
    found = gd.deconvolve_views(views, matrices, psfs, masks=[None, mask])
    assert error(found.image, truth) < 0.7 * error(
        gd.deconvolve(views[0], psfs[0], found.method), truth
    )


def test_one_view_is_plain_deconvolution():
    image, psf, method = scenes.textured(), scenes.lopsided_psf((3, 5, 5)), gd.RichardsonLucy(5)
    found = gd.deconvolve_views([image], None, psf, refine_psf=False, method=method)
    assert relative_error(found.image, gd.deconvolve(image, psf, method)) < 1e-4


def test_a_displacement_field_equals_its_matrix():
    truth, matrix = pattern((24, 26)), turn(10, (24, 26), 0.3)
    points = np.indices(truth.shape)
    field = (points.T @ matrix[:2, :2].T + matrix[:2, 2]).T - points
    views = [seen(truth, m, BAR) for m in (np.eye(3), matrix)]
    by_matrix, by_field = (
        gd.deconvolve_views(views, [None, t], BAR, method=FIXED) for t in (matrix, field)
    )
    assert error(by_field.image, by_matrix.image) < 1.5  # their margins differ


@pytest.mark.parametrize("psf", [BAR, HOOK], ids=["bar", "hook"])
def test_an_unknown_psf_is_found_and_stays_in_place(psf, rng):
    truth, matrices = pattern((56, 56)), [np.eye(3), turn(90, (56, 56))]
    views = [seen(truth, m, psf) + rng.normal(0, 0.5, truth.shape) for m in matrices]
    found = gd.deconvolve_views(views, matrices, psf_shape=(7, 7), method=FIXED)
    assert abs(found.psf.data - np.pad(psf, ((7 - np.array(psf.shape)) // 2)[:, None])).sum() < 0.2
    assert error(found.image, truth) < 0.25 * error(views[0], truth)


@pytest.mark.parametrize("cell", [1, 2])
def test_fine_texture_is_neither_noise_nor_blur(cell, rng):
    truth = np.kron(255 * rng.random((60 // cell,) * 2), np.ones((cell, cell)))
    matrices = [np.eye(3), turn(90, truth.shape)]
    views = [seen(truth, m, BAR) + rng.normal(0, 0.4, truth.shape) for m in matrices]
    found = gd.deconvolve_views(views, matrices, psf_shape=(7, 7))
    assert abs(found.psf.data[3, 1:-1] - 0.2).max() < 0.01
    assert np.sum((found.image - truth) ** 2) < 0.01 * np.sum(truth**2)


def test_beta_weighs_the_psfs_gradient_across_the_image(rng):
    """The step's quadratic problem, solved densely where no tap reaches 0."""
    taps, nodes = (1, 1, 3), [np.zeros(1), np.zeros(1), np.linspace(0, 59, 4)]
    evidence = psf_step.PsfGradient(get_backend("cpu"), nodes, taps)
    sharp, residual = rng.normal(size=(1, 40, 62)), rng.normal(size=(1, 40, 60))
    evidence.add(sharp, residual, np.ones(residual.shape), (0, 0, 0))
    start = np.full((1, 1, 4, *taps), 1 / 3)
    result = psf_step.improved(start, evidence, np.zeros((0, 3)), np.zeros(0), beta=200)

    lags = np.subtract.outer(range(3), range(3)) + 2
    shares = evidence.detail.ravel() / evidence.detail.sum()
    slopes = np.diff(np.eye(4), axis=0) / (59 / 3)
    hessian = np.kron(np.diag(shares), evidence.correlation.ravel()[lags])
    hessian += 2 * 200 * (2400 / 4) * np.kron(slopes.T @ slopes, np.eye(3))
    sums = np.kron(np.eye(4), np.ones((1, 3)))
    system = np.block([[hessian, sums.T], [sums, np.zeros((4, 4))]])
    change = np.linalg.solve(system, np.append(evidence.descent, np.zeros(4)))[:12]
    assert relative_error((result - start).ravel(), change) < 1e-3


def test_alpha_weighs_the_images_total_variation(monkeypatch):
    """Half the squared misfit, as in (6.2), and alpha times the variation are least together."""
    truth, matrices, steps = pattern((16, 16)), [np.eye(3), turn(90, (16, 16))], []
    views, given = [seen(truth, m, BAR) for m in matrices], alternation.Alternation._image_step

    def watched(self, psfs, nodes, alpha):
        if not steps and self._hides:
            for _ in range(100):
                blur, descent = given(self, psfs, nodes, alpha)
            steps.append((blur, descent.misfit, self._estimate.copy()))
        return given(self, psfs, nodes, alpha)

    monkeypatch.setattr(alternation.Alternation, "_image_step", watched)
    options = {"refine_psf": True, "blind_alpha": 1.5, "method": FIXED, "dtype": float}
    gd.deconvolve_views(views, matrices, BAR, **options)
    _, misfit, least = steps[0]

    def energy(scale):
        image = least.mean() + scale * (least - least.mean())
        variation = np.sqrt(oracles.gradient_energy(image[0], (1, 1, 1), False) + 1).sum()
        return np.sum(misfit.residual(image) ** 2) / 2 + 1.5 * variation

    assert energy(0.998) > energy(1) < energy(1.002)


@pytest.mark.parametrize("method", [FIXED, gd.RichardsonLucy(15)], ids=scenes.label)
def test_blocks_agree_with_the_whole(method):
    truth, matrices = pattern((130, 150)), [np.eye(3), turn(35, (130, 150), (3, -2))]
    views, states = [seen(truth, matrix, BAR) for matrix in matrices], []
    whole = gd.deconvolve_views(views, matrices, BAR, method=method, device="cpu").image
    options = {"method": method, "device": "cpu", "callback": states.append}
    blocks = gd.deconvolve_views(views, matrices, BAR, memory=2_000_000, **options).image
    assert states[-1].iteration == states[-1].iterations >= 4 * method.iterations
    assert relative_error(blocks, whole) < (0.03 if method is FIXED else 0.01)
    with pytest.raises(gd.OutOfMemoryError, match="smallest useful block"):
        gd.deconvolve_views(views, matrices, BAR, memory=10_000, **options)


def test_a_psf_that_changes_is_followed():
    truth, matrices = pattern((40, 40)), [turn(angle, (40, 40)) for angle in (0, 90, 180, 270)]
    wide = np.pad(np.ones((1, 3)), ((1, 1), (0, 0)))
    blur = gd.PSFGrid([[wide, wide.T]], [[0], [0, 39]])
    views = [gd.convolve(seen(truth, m, [[1]]), blur) for m in matrices]
    found = gd.deconvolve_views(views, matrices, psf_shape=(3, 3), psf_grid=(2, 2), method=FIXED)
    assert abs(found.psf.psfs - blur.psfs).sum(axis=(2, 3)).max() < 0.35
    assert error(found.image, truth) < 0.3 * error(views[0], truth)


def test_one_psf_a_pixel():
    truth, matrices = pattern((24, 24)), [np.eye(3), turn(90, (24, 24))]
    views = [seen(truth, m, BAR) for m in matrices]
    found = gd.deconvolve_views(views, matrices, psf_shape=(3, 5), psf_grid=(24, 24), method=FIXED)
    assert found.psf.psfs.shape == (24, 24, 3, 5)
    assert error(found.image, truth) < 0.5 * error(views[0], truth)
    assert abs(np.diff(found.psf.psfs, axis=1)).sum(axis=(2, 3)).mean() < 0.3


def test_a_round_psf_cannot_be_told():
    truth, matrices = pattern((48, 48)), [np.eye(3), turn(90, (48, 48))]
    views = [seen(truth, m, gd.psf.gaussian(1).data) for m in matrices]
    with pytest.warns(gd.DataWarning, match="cannot determine the PSF"):
        gd.deconvolve_views(views, matrices, psf_shape=(7, 7), method=FIXED)


@pytest.mark.parametrize("start", [1.2, 2.0])
def test_one_view_refines_its_psf(start, rng):
    points, true = 3e4 * (rng.random((96, 96)) < 0.01), gd.psf.gaussian(1.6)
    image, psf = rng.poisson(gd.convolve(points, true)), gd.psf.gaussian(start)
    found = gd.deconvolve_views([image], psf=psf, method=gd.RichardsonLucy(1))
    assert abs(found.psf.fwhm[0] - true.fwhm[0]) < 0.6 * abs(psf.fwhm[0] - true.fwhm[0])


@pytest.mark.parametrize("grid", [(1, 1, 1), (1, 2, 3)])
def test_the_psfs_gradient_is_that_of_the_misfit(grid, rng):
    taps, nodes = (
        (2, 3, 4),
        [np.linspace(0, n - 1, k) for n, k in zip((4, 6, 7), grid, strict=True)],
    )
    sharp, residual, psfs = (
        rng.random((5, 8, 10)),
        rng.normal(size=(4, 6, 7)),
        rng.random((*grid, *taps)),
    )
    evidence = psf_step.PsfGradient(get_backend("cpu"), nodes, taps)
    evidence.add(sharp, residual, np.ones(residual.shape), (0, 0, 0))
    psfs /= psfs.sum(axis=(3, 4, 5), keepdims=True)
    other = np.roll(psfs, 1, axis=-1)

    def explained(each):
        optics = Instrument.of(gd.PSFGrid(each, nodes, tolerance=0), residual.shape, "open")
        blur = optics.blur.operator(get_backend("cpu"), optics.frame((1, 4, 6, 7), np.dtype(float)))
        return np.vdot(blur.forward(sharp[None] - sharp[:4, 1:-1, 1:-2].mean()), residual)

    assert np.vdot(evidence.descent, other - psfs) == pytest.approx(
        explained(other) - explained(psfs)
    )


@pytest.mark.parametrize(
    ("shape", "angle", "rough"), [((70, 80), 137, None), ((36, 36, 36), 84, 90)]
)
def test_registration_is_below_a_voxel(shape, angle, rough, rng):
    truth, matrix = pattern(shape), turn(angle, shape, (2.3, -1.6, 0.7)[: len(shape)])
    psf = gd.psf.gaussian((1.5, 0.8, 0.8)[: len(shape)]).data
    views = [seen(truth, m, psf) + rng.normal(0, 3, shape) for m in (np.eye(len(matrix)), matrix)]
    found = placing.registered(views, [(1.0,) * len(shape)] * 2, [0, rough])[1]
    places = np.vstack([rng.uniform(0, shape, (50, len(shape))).T, np.ones(50)])
    assert abs((found - matrix) @ places).max() < 0.4


def test_a_poor_registration_is_reported():
    with pytest.warns(gd.DataWarning, match="View 1 is poorly registered"):
        gd.deconvolve_views([pattern((64, 64), seed) for seed in (1, 2)], psf=BAR, method=FIXED)


def test_coarse_planes_fuse_into_cubic_voxels(rng):
    truth, psf = phantoms.filaments((31, 31, 31), rng) * 500, gd.psf.gaussian((2, 0.8, 0.8)).data
    views = [seen(truth, turn(angle, truth.shape), psf)[::2] for angle in (0, 90)]
    fine = gd.psf.PSF(psf, (0.1, 0.1, 0.1))
    options = {"voxel_size": (0.2, 0.1, 0.1), "method": gd.RichardsonLucy(30)}
    found = gd.deconvolve_views(views, None, fine, angles=[0, 90], **options)
    assert (found.image.shape, found.voxel_size) == ((31, 31, 31), (0.1, 0.1, 0.1))
    matrices = [turn(angle, truth.shape) @ np.diag([2, 1, 1, 1]) for angle in (0, 90)]
    assert abs((np.array(found.transforms) - matrices) @ [8, 15, 15, 1]).max() < 0.4
    found = gd.deconvolve_views(views, matrices, fine, **options)
    assert error(found.image, truth) < 0.9 * error(
        gd.deconvolve(views[0], fine, upsample=2, **options), truth
    )


@pytest.mark.parametrize("case", ["known", "blind", "grid"])
def test_the_gpu_matches_the_cpu(gpu, case, monkeypatch):
    monkeypatch.setattr("gpudeconv.tasks.views.blind.MOST_ROUNDS", 2)
    monkeypatch.setattr("gpudeconv.tasks.views.blind._look_alike", lambda *_: False)
    shape = (7, 8, 9) if case == "known" else (14, 14)
    matrices = [np.eye(len(shape) + 1), turn(80, shape)]
    views = [pattern(shape, seed) for seed in (0, 0)]
    options = {
        "known": {"psf": scenes.lopsided_psf((3, 2, 3)), "method": scenes.every_method(3)[2]},
        "blind": {"psf_shape": (3, 3)},
        "grid": {"psf_shape": (2, 3), "psf_grid": (2, 1)},
    }[case]
    options = {
        "method": gd.Variational(2, alpha=1, contrast=1, robust=False),
        "dtype": float,
    } | options
    found = [gd.deconvolve_views(views, matrices, device=d, **options).image for d in ("cpu", gpu)]
    assert relative_error(*found) < 1e-6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"transforms": [np.eye(3)]}, "one entry for each"),
        ({"transforms": [np.eye(3), np.eye(4)]}, "has the shape"),
        ({"transforms": [np.eye(3), np.diag([1, 0, 1])]}, "singular"),
        ({"transforms": [np.eye(3), turn(0, (9, 9), 50)]}, "no data within the result"),
        ({"psf": None, "psf_shape": (31, 3)}, "must not exceed"),
        ({"psf_grid": (2, 2)}, "leave psf out"),
        ({"method": "rao"}, "RaoTransform needs a PSF"),
        ({"views": [np.ones((9, 9))], "transforms": None, "psf": None}, "One view cannot"),
        ({"views": [np.ones((9, 9)), np.ones((3, 9, 9))]}, "all 2-D or all 3-D"),
    ],
)
def test_bad_arguments(arguments, cause):
    usual = {"views": [pattern((9, 9))] * 2, "transforms": [np.eye(3)] * 2, "psf": BAR}
    with pytest.raises(gd.Error, match=cause):
        gd.deconvolve_views(**usual | arguments)
