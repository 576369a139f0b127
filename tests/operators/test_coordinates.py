"""General coordinate maps, against brute force."""

import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.execution.instrument import Instrument
from tests import scenes
from tests.operators.checks import assert_adjoint
from tests.oracles import relative_error

SHAPE, CENTRE, MARGIN = (48, 60), (20.0, 33.5), 30


def moved(scene, kind):
    """The mean of 101 exposures of a scene that goes on past the image."""
    total = 0
    for time in (np.arange(101) + 0.5) / 101 - 0.5:
        angle, scale = np.radians(25 * time) * (kind == "spin"), 1.4 ** (time * (kind == "zoom"))
        matrix = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        offset = np.add(CENTRE, MARGIN) - matrix @ CENTRE
        total += ndimage.affine_transform(scene, matrix, offset, SHAPE)
    return total / 101


def blur_of(kind):
    return getattr(gd.MappedBlur, kind)(SHAPE, 25 if kind == "spin" else 1.4, CENTRE)


@pytest.mark.parametrize("kind", ["spin", "zoom"])
def test_motion_matches_brute_force(kind, device):
    sharp = ndimage.gaussian_filter(scenes.textured(SHAPE), 0.7)
    expected = moved(np.pad(sharp, MARGIN, "symmetric"), kind)
    blurred = gd.convolve(sharp, blur_of(kind), boundary="mirror", device=device)
    assert relative_error(blurred, expected) < 0.01


@pytest.mark.parametrize(
    "method",
    [
        gd.RobustRL(100, alpha=0.0003, contrast=3, robust=False),
        gd.Variational(15, alpha=0.1, contrast=2, robust=False),
    ],
)
@pytest.mark.parametrize("kind", ["spin", "zoom"])
def test_motion_is_undone(kind, method, rng):
    noise = ndimage.gaussian_filter(rng.normal(size=np.add(SHAPE, 2 * MARGIN)), 2)
    scene = ndimage.gaussian_filter(20 + 200.0 * (noise > 0.05), 0.7)
    image, truth = moved(scene, kind) + rng.normal(0, 1, SHAPE), scene[30:-30, 30:-30]
    result = gd.deconvolve(image, blur_of(kind), method)
    inner = np.s_[6:-10, 14:-8]  # what is further out spent part of the exposure outside
    assert np.std((result - truth)[inner]) < 0.5 * np.std((image - truth)[inner])


def bent(z, y, x):
    return 1.5 * z + 0.05 * x, 1.5 * y + 0.01 * x**2, 1.6 * x


def unbent(a, b, c):
    """With a source map that differs from the data's by a stretch."""
    x = c / 1.6
    return (a - 0.05 * x) / 1.5, (b - 0.01 * x**2) / 1.4, x


def test_the_theorem_with_unlike_maps_of_a_stack():
    widths = np.array([2.0, 3.0, 2.5])
    blur = gd.MappedBlur(gd.psf.gaussian(widths), bent, inverse=unbent)
    sharp = np.pad(ndimage.gaussian_filter(np.pad(scenes.textured((2, 4, 5)), 5), 1.2), 1)
    z, y, x = np.indices(sharp.shape).reshape(3, -1)
    sources = np.array([1.5 * z + 0.05 * x, 1.4 * y + 0.01 * x**2, 1.6 * x])
    squares = sum(
        ((d[:, None] - s) / w) ** 2 for d, s, w in zip(bent(z, y, x), sources, widths, strict=True)
    )
    dense = np.exp(-squares / 2) / (2 * np.pi) ** 1.5 / widths.prod()
    result = gd.convolve(sharp, blur, boundary="open").ravel()
    assert relative_error(result, dense @ sharp.ravel()) < 0.02


@pytest.mark.parametrize(("boundary", "upsample"), [("open", 1), ("mirror", 2), ("periodic", 1)])
def test_the_adjoint(backend, boundary, upsample, rng):
    blur = gd.MappedBlur(scenes.lopsided_psf((3, 4, 3)), bent, inverse=unbent)
    optics = Instrument.of(blur, (4, 6, 7), boundary, upsample)
    operator = optics.blur.operator(backend, optics.frame((2, 4, 6, 7), np.dtype(float)))
    assert_adjoint(backend, operator, rng)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: gd.MappedBlur(np.ones((3, 3)), lambda y, x: (y, x)), "needs one for inverse"),
        (lambda: gd.MappedBlur(np.ones((3, 3)), [None, None], jacobian=False), "as a function"),
        (lambda: gd.MappedBlur(np.ones((3, 3)), lambda y, x: [y], inverse=max), "2 arrays"),
        (
            lambda: gd.MappedBlur(np.ones((3, 3)), lambda *p: np.multiply(p, 1e4), inverse=max),
            "stretch",
        ),
        (lambda: gd.MappedBlur.spin((9, 9, 9), 5), "two numbers"),
        (lambda: gd.MappedBlur.zoom((9, 9), 1), "not be 1"),
    ],
)
def test_bad_maps(make, cause):
    with pytest.raises(gd.Error, match=cause):
        gd.convolve(np.ones((9, 9)), make())
