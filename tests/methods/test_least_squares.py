"""The variational, linear and Rao methods against dense matrices and closed forms."""

import math
from itertools import product

import numpy as np
import pytest
from scipy import ndimage, optimize

import gpudeconv as gd
from gpudeconv.backend import get_backend
from gpudeconv.execution.instrument import Instrument
from gpudeconv.methods.rao.derivatives import filter_of, powers_up_to
from gpudeconv.methods.rao.filtering import Filter
from gpudeconv.methods.rao.moments import Moments
from gpudeconv.methods.rao.transforms import MultiInterval, SingleInterval
from tests import oracles, scenes
from tests.oracles import relative_error

SHAPE, PSF = (9, 11), scenes.lopsided_psf((4, 5))
IMAGE = scenes.textured(SHAPE) - 40  # partly negative
EXACT = {"dtype": np.float64, "boundary": "mirror"}
every = pytest.mark.parametrize("method", scenes.least_squares_methods(6), ids=scenes.label)


def dense(function):
    units = np.eye(IMAGE.size).reshape(-1, *SHAPE)
    return np.array([function(unit).ravel() for unit in units]).T


H, LAPLACIAN = dense(lambda unit: ndimage.convolve(unit, PSF)), dense(ndimage.laplace)


@pytest.mark.parametrize(
    ("method", "penalty"),
    [
        (gd.Wiener(200, alpha=0.03), -LAPLACIAN),
        (gd.Wiener(200, alpha=0.03, spectrum="flat"), np.eye(IMAGE.size)),
        (gd.Tikhonov(200, alpha=0.03), LAPLACIAN @ LAPLACIAN),
        (gd.Tikhonov(200, alpha=0.03, penalty="identity"), np.eye(IMAGE.size)),
    ],
)
def test_the_filters_solve_their_normal_equations(method, penalty, rng):
    mask = rng.random(SHAPE) > 0.2
    seen, mean = H[mask.ravel()], IMAGE[mask].mean()
    expected = mean + np.linalg.solve(seen.T @ seen + 0.03 * penalty, seen.T @ (IMAGE[mask] - mean))
    result = gd.deconvolve(IMAGE, PSF, method, mask=mask, **EXACT)
    assert relative_error(result.ravel(), expected) < 2e-3


def test_one_periodic_step_is_the_textbook_filter(device):
    point = np.zeros(SHAPE)
    point[0, 0] = 1
    transfer, spectrum = np.fft.fft2(ndimage.convolve(point, PSF, mode="wrap")), np.fft.fft2(IMAGE)
    wiener = transfer.conj() / (abs(transfer) ** 2 + 0.01)
    wiener[0, 0] = 1
    for method, gain in [
        (gd.Wiener(1, alpha=0.01, spectrum="flat"), wiener),
        (gd.Wiener(1, threshold=0.2), (abs(transfer) >= 0.2) / transfer),
    ]:
        result = gd.deconvolve(IMAGE, PSF, method, boundary="periodic", device=device)
        assert relative_error(result, np.fft.ifft2(gain * spectrum).real) < 1e-5


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("scheme", ["classic", "van-cittert"])
def test_landweber_is_its_equation(scheme, adaptive):
    back = H.T / H.sum(axis=0).max() if scheme == "classic" else np.eye(IMAGE.size)
    estimate, norms = IMAGE.ravel().copy(), []
    for _ in range(5):
        norms.append(np.linalg.norm(residual := IMAGE.ravel() - H @ estimate))
        ratio = norms[-1] / norms[-2] if adaptive and len(norms) > 1 else 1
        estimate += 0.8 * ratio * back @ residual
    method = gd.Landweber(5, scheme=scheme, tau=0.8, adaptive=adaptive)
    assert relative_error(gd.deconvolve(IMAGE, PSF, method, **EXACT).ravel(), estimate) < 1e-10


@pytest.mark.parametrize("bounds", [None, (0, None), (-5, 60)])
@pytest.mark.parametrize("robust", [False, True])
def test_variational_finds_the_minimum_of_its_energy(robust, bounds):
    images = np.stack([IMAGE, IMAGE[::-1] / 2])

    def energy(flat):
        u = flat.reshape(images.shape)
        squares = ((u.reshape(2, -1) @ H.T - images.reshape(2, -1)) ** 2).sum(axis=0)
        padded = np.pad(u, ((0, 0), (1, 1), (1, 1)), "edge")
        sides = (np.roll(padded, s, a)[:, 1:-1, 1:-1] for s in (-1, 1) for a in (1, 2))
        gradient = sum((side - u) ** 2 for side in sides).sum(axis=0) / 2
        misfit = 2 * 30 * np.sqrt(1 + squares / 30) if robust else squares
        return misfit.sum() + 0.05 * (2 * 16 * np.sqrt(1 + gradient / 16)).sum()

    settings = {"alpha": 0.05, "contrast": 4, "beta": 30, "peak": 255}
    method = gd.Variational(150, robust=robust, bounds=bounds, **settings)
    result = gd.deconvolve(images, PSF, method, channel_axis=0, **EXACT).ravel()
    low, high = method.bounds
    assert low <= result.min() <= result.max() <= high
    assert (result.min() < -5) == (bounds is None)
    limits, brief = optimize.Bounds(low, high), {"maxiter": 10}
    polished = optimize.minimize(energy, result, method="L-BFGS-B", bounds=limits, options=brief)
    assert polished.fun > energy(result) * (1 - 1e-4)


@pytest.mark.parametrize("bounds", [None, (-60, None), (-60, 400), (None, 400)])
@pytest.mark.parametrize("penaliser", ["charbonnier", "perona-malik"])
def test_the_multiplicative_descent_is_its_equation(device, penaliser, bounds):
    low, high = bounds or (None, None)
    f, u, tau = IMAGE.ravel(), IMAGE.ravel().copy(), 0.5 if bounds is None else 0.002
    for _ in range(5):
        residual = f - H @ u
        energy = oracles.gradient_energy(u.reshape(1, *SHAPE), (1, 1, 1), False)
        diffusivity = oracles.diffusivity(energy, penaliser, 4)[None]
        descent = H.T @ (residual / np.sqrt(1 + residual**2 / 30))
        descent += 0.05 * oracles.stencil_matrix(diffusivity, (1, 1, 1), False) @ u
        speed = (u - low if low else 1) * (high - u if high else 1)
        u = u + tau * descent * speed / (high - low if low and high else 1)
    settings = {"alpha": 0.05, "contrast": 4, "robust": True, "beta": 30, "peak": 255, "tau": tau}
    method = gd.Variational(
        5, scheme="multiplicative", penaliser=penaliser, bounds=bounds, **settings
    )
    result = gd.deconvolve(IMAGE, PSF, method, device=device, **EXACT).ravel()
    assert relative_error(result, u) < 1e-6 < 1e-3 * relative_error(u, f)


@pytest.mark.parametrize("bounds", [None, (0, None), (-5, 60)])
def test_both_variational_schemes_reach_one_convex_minimum(bounds):
    settings = {"alpha": 0.05, "contrast": 40, "robust": False, "peak": 255, "bounds": bounds}
    lagged = gd.deconvolve(IMAGE, PSF, gd.Variational(100, **settings), **EXACT)
    method = gd.Variational(4000, scheme="multiplicative", **settings)
    explicit = gd.deconvolve(IMAGE, PSF, method, **EXACT)
    assert method.bounds[0] <= explicit.min() <= explicit.max() <= method.bounds[1]
    assert relative_error(explicit, lagged) < 0.01


@pytest.mark.parametrize("options", [{"alpha": 0.1}, {"rank": 8}, {"alpha": 0.05, "rank": 9}])
def test_raos_regularised_system_against_a_dense_one(device, options):
    """Of one PSF, in which derivative q of the object enters derivative p by the moment q - p."""
    psf, image = scenes.lopsided_psf((5, 7)), ndimage.gaussian_filter(scenes.textured((30, 32)), 2)
    powers = powers_up_to(3, [False, True, True])
    y, x = np.ogrid[2:-3:-1, 3:-4:-1]
    system = np.zeros((10, 10))
    for (i, p), (j, q) in product(enumerate(powers), repeat=2):
        _, m, n = np.subtract(q, p)
        if min(m, n) >= 0:
            system[i, j] = (psf * y**m * x**n).sum() / math.factorial(m) / math.factorial(n)
    left, singular, right = np.linalg.svd(system)
    rank, alpha = options.get("rank", 10), options.get("alpha", 0)
    kept = left[:, :rank] * singular[:rank] @ right[:rank]
    row = np.linalg.pinv(np.vstack([kept, alpha * np.eye(10)]), 1e-12)[0, :10]
    filters = (filter_of("cubic", power, [False, True, True])[0] for power in powers[1:])
    expected = np.tensordot(row, [image, *(ndimage.convolve(image, taps) for taps in filters)], 1)

    backend = get_backend(device)
    optics = Instrument.of(psf, image.shape, "mirror")
    frame = optics.frame((1, 1, *image.shape), np.dtype(float))
    with backend.active():
        moments = Moments(backend, optics.blur, frame, 3)
        single = SingleInterval(backend, moments, frame, "cubic", Filter(alpha, rank))
        result = backend.to_host(single.inverse()(backend.asarray(image[None, None])))
    assert relative_error(result[0, 0], expected) < 1e-9


def test_a_varying_system_is_filtered_pixel_by_pixel():
    waves = 3 + np.sin(np.arange(70) / 6) * np.cos(np.arange(40)[:, None] / 7)
    blur = gd.DefocusBlur(np.linspace(1, 2, 70))
    plain, faint, strong = (
        gd.deconvolve(gd.convolve(waves, blur), blur, gd.RaoTransform(variant="multi", alpha=alpha))
        for alpha in (0, 1e-5, 0.5)
    )
    assert relative_error(faint, plain) < 1e-5 < 0.1 * relative_error(strong, plain)


@pytest.mark.parametrize("intervals", [1, 3, 5, 7])
def test_any_number_of_intervals_blurs_a_cubic_exactly(intervals):
    y, x = np.mgrid[:70, :74] / 30
    psf, cubic = gd.psf.gaussian((3, 4)).data, y**3 - x * x * y + x
    psf = psf * 1.05 ** np.arange(psf.shape[1])
    optics, backend = Instrument.of(psf, cubic.shape, "mirror"), get_backend("cpu")
    frame = optics.frame((1, 1, *cubic.shape), np.dtype(float))
    moments = Moments(backend, optics.blur, frame, 3)
    result = MultiInterval(backend, moments, frame, "cubic", 1, intervals)(cubic[None, None])
    expected, inner = ndimage.convolve(cubic, psf / psf.sum()), np.s_[22:-22, 22:-22]
    assert relative_error(result[0, 0][inner], expected[inner]) < 1e-6


def test_more_intervals_follow_a_wider_blur():
    y, x = np.ogrid[:150, :150]
    waves, psf, inner = (
        3 + np.sin(y / 5) * np.cos(x / 6),
        gd.psf.gaussian(10),
        np.s_[55:-55, 55:-55],
    )
    optics, backend = Instrument.of(psf, waves.shape, "mirror"), get_backend("cpu")
    frame, image = (
        optics.frame((1, 1, 150, 150), np.dtype(float)),
        ndimage.convolve(waves, psf.data),
    )
    moments = Moments(backend, optics.blur, frame, 3)
    blurs = (MultiInterval(backend, moments, frame, "cubic", 1, count) for count in (1, 3, 7))
    errors = [abs(blur(waves[None, None])[0, 0] - image)[inner].max() for blur in blurs]
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize("kind", ["smooth", "cubic"])
def test_derivative_filters_are_exact_on_their_polynomials(kind):
    z, y, x = np.ogrid[:1, -9:10, -9:10]
    for power in powers_up_to(3, [False, True, True]):
        taps = filter_of(kind, power, [False, True, True])
        value = ndimage.convolve(1.0 * z**0 * y ** power[1] * x ** power[2], taps)[0, 9, 9]
        assert value == pytest.approx([1, 1, 2, 6][power[1]] * [1, 1, 2, 6][power[2]])


@pytest.mark.parametrize("profile", ["gaussian", "disc"])
def test_closed_form_moments_are_the_summed_ones(profile):
    blur = gd.DefocusBlur(
        np.add.outer(np.linspace(5, 6, 9), np.linspace(0, 1, 11)), profile, tolerance=0
    )
    optics = Instrument.of(blur, SHAPE, "mirror")
    moments = Moments(get_backend("cpu"), optics.blur, optics.frame((1, 1, *SHAPE), float), 3)
    closed, summed = moments.whole(), moments.partial((0, 0, 0), (0, 0, 0))
    for power, values in summed.items():
        np.testing.assert_allclose(
            closed.get(power, 0), values, rtol=0.06, atol=1e-8
        )  # pixels add width


@pytest.mark.parametrize("derivatives", ["smooth", "cubic"])
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize(
    ("variant", "stride"),
    [("single", 1), ("iterative", 1), ("landweber", 1), ("multi", 1), ("multi", 3)],
)
def test_rao_restores_waves_under_a_lopsided_varying_blur(variant, stride, order, derivatives):
    y, x = np.ogrid[:60, :70]
    truth = 3 + np.sin(y / 6) * np.cos(x / 7 + y / 11)
    psfs = [np.roll(gd.psf.gaussian((2, 2)).data ** p, 1, axis=p - 1) for p in (1, 2)]
    blur = gd.PSFGrid([psfs], [[0], [0, 69]])
    image, inner = gd.convolve(truth, blur), np.s_[16:-16, 16:-16]
    method = gd.RaoTransform(variant=variant, stride=stride, order=order, derivatives=derivatives)
    result = gd.deconvolve(image, blur, method)
    assert abs(result - truth)[inner].max() < 0.15 * abs(image - truth)[inner].max()


@pytest.mark.parametrize("variant", ["iterative", "landweber", "multi"])
@pytest.mark.parametrize("noise", [0, 5])
def test_rao_stops_before_it_diverges(variant, noise, rng):
    truth = 100 * (ndimage.gaussian_filter(rng.normal(size=(90, 90)), 5) > 0)
    blur = gd.DefocusBlur(np.linspace(2, 4, 90))
    image = gd.convolve(truth, blur) + rng.normal(0, noise, truth.shape)
    result = gd.deconvolve(image, blur, gd.RaoTransform(500, variant=variant))
    # Divergence starts in a few pixels, which only the largest error shows.
    assert relative_error(result, truth) < relative_error(image, truth)
    assert np.std(result - truth) < np.std(image - truth)


@pytest.mark.parametrize("boundary", ["open", "mirror", "periodic"])
@every
def test_constants_zeros_and_odd_shapes(method, boundary):
    psf = scenes.lopsided_psf()
    for shape in [(6, 17, 22), (1, 13, 17), (5, 1, 7), (1, 1, 1)]:
        for level in (0, 57):
            result = gd.deconvolve(
                np.full(shape, level + 7), psf, method, boundary=boundary, background=7
            )
            np.testing.assert_allclose(result, np.full(shape, level), rtol=1e-3, atol=1e-4)


@every
def test_scaling_missing_data_and_the_gpu(gpu, method):
    image, psf = scenes.textured((6, 11, 13, 2)), scenes.lopsided_psf()
    options = {"channel_axis": -1, "mask": image % 7 > 0, "dtype": np.float64}
    result = gd.deconvolve(image, psf, method, device="cpu", **options)
    scaled = gd.deconvolve(np.where(image % 7, 8 * image, 1e9), psf, method, device=gpu, **options)
    assert relative_error(scaled, 8 * result) < 1e-7


@pytest.mark.parametrize("name", ["variational", "wiener", "tikhonov", "landweber", "rao"])
def test_each_improves_a_noisy_picture_with_no_settings(name, rng):
    scene = 50 + 100.0 * (ndimage.gaussian_filter(rng.normal(size=(96, 96)), 4) > 0)
    psf, inner = gd.psf.gaussian(2).data, np.s_[10:-10, 10:-10]
    image = ndimage.convolve(scene, psf)[inner] + rng.normal(0, 2, (76, 76))
    result = gd.deconvolve(image, psf, name)
    assert np.std(result - scene[inner]) < 0.95 * np.std(image - scene[inner])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gd.Variational(bounds=(5, 1)), "is empty"),
        (lambda: gd.Variational(bounds=3), "lowest, highest"),
        (lambda: gd.Landweber(tau=2), "diverges"),
        (lambda: gd.RaoTransform(order=4), "2 or 3"),
        (lambda: gd.RaoTransform(stride=3), "variant='multi'"),
        (lambda: gd.RaoTransform(variant="multi", intervals=4), "1, 3, 5"),
        (lambda: gd.RaoTransform(alpha=0.1), "variant='single'"),
        (
            lambda: gd.deconvolve(np.ones((4, 9, 9)), np.ones((3, 3, 3)), "rao", upsample=2),
            "upsample",
        ),
    ],
)
def test_bad_settings(make, cause):
    with pytest.raises(gd.Error, match=cause):
        make()
