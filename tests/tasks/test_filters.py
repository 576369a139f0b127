import numpy as np
import pytest
from scipy import ndimage

import gpudeconv as gd
from gpudeconv.regularisers import PENALISERS
from tests import scenes
from tests.oracles import relative_error

KINDS = [
    *({"penaliser": name} for name in PENALISERS),
    {"structure": "fibre"},
    {"structure": "edge"},
]
SCHEMES = pytest.mark.parametrize("scheme", ["explicit", "semi-implicit"])


@SCHEMES
@pytest.mark.parametrize(("shape", "size"), [((30, 33), None), ((12, 20, 23), (0.15, 0.1, 0.1))])
def test_homogeneous_diffusion_is_gaussian_smoothing(scheme, shape, size):
    image = scenes.textured(shape)
    expected = ndimage.gaussian_filter(image, 3 / (np.divide(size, 0.1) if size else 1))
    result = gd.diffuse(image, 4.5, scheme=scheme, voxel_size=size)
    assert abs(result - expected).max() < 0.06 * np.ptp(expected)


@SCHEMES
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_diffusion_keeps_the_mean_and_lowers_the_variance(kind, scheme):
    for shape in [(15, 17, 2), (5, 9, 11, 2)]:
        image, space = scenes.textured(shape), tuple(range(len(shape) - 1))
        result = gd.diffuse(image, 3, scheme=scheme, contrast=20, channel_axis=-1, **kind)
        np.testing.assert_allclose(result.mean(axis=space), image.mean(axis=space), rtol=1e-10)
        assert (result.std(axis=space) < image.std(axis=space)).all()


def test_channels_share_their_edges():
    edge = np.repeat([[0.0, 1]], 10, axis=1)
    coupled = gd.diffuse([200 * edge, edge], 5, penaliser="perona-malik", channel_axis=0)
    alone = gd.diffuse(edge, 5, penaliser="perona-malik", peak=200)
    assert np.diff(coupled[1]).max() > 5 * np.diff(alone).max()


def test_denoising_solves_its_equation(rng):
    image, mask = scenes.textured((9, 11)), rng.random((9, 11)) > 0.3
    laplacian = np.array([ndimage.laplace(unit).ravel() for unit in np.eye(99).reshape(-1, 9, 11)])
    for known, result in [
        (np.ones(99), gd.denoise(image, 2, penaliser="tikhonov")),
        (mask.ravel(), gd.inpaint(image, mask, 2, penaliser="tikhonov")),
    ]:
        expected = np.linalg.solve(np.diag(known) - 2 * laplacian, known * image.ravel())
        assert relative_error(result.ravel(), expected) < 1e-3


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("shape", [(48, 48), (14, 20, 20)])
def test_denoising_needs_no_settings(kind, shape, rng):
    clean = 100.0 * (ndimage.gaussian_filter(rng.normal(size=shape), 5) > 0)
    noisy = clean + rng.normal(0, 25, shape)
    limit = 0.8 if kind == {"penaliser": "tikhonov"} else 0.62
    assert (gd.denoise(noisy, **kind) - clean).std() < limit * 25


@pytest.mark.parametrize("shape", [(40, 48), (15, 15, 36)])
def test_only_anisotropic_inpainting_closes_a_gap_in_a_fibre(shape):
    *across, along = (line - size // 2 for line, size in zip(np.indices(shape), shape, strict=True))
    across[-1] = across[-1] - 0.2 * along
    fibre, mask = 100 * np.exp(-sum(line**2 for line in across) / 3), abs(along) > 4
    middle = tuple(size // 2 for size in shape)
    closed, left = (gd.inpaint(fibre * mask, mask, structure=s) for s in ("fibre", None))
    np.testing.assert_array_equal(closed[mask], fibre[mask])
    assert closed[middle] > 55 > 35 > left[middle]


def test_the_orientation_of_a_slanted_fibre():
    direction, points = np.array([2, 3, 6]) / 7, np.indices((21, 21, 21)).T - 10
    squares = ((points**2).sum(axis=-1) - (points @ direction) ** 2).T
    found = gd.fibre_orientation(np.exp(-squares / 4), rho=2)
    assert abs(found.direction[:, 10, 10, 10] @ direction) > 0.995
    assert found.coherence[10, 10, 10] > 0.9
    picture = found.picture(10)
    assert picture.shape == (84, 84, 3)
    assert np.ptp(picture, axis=-1).max() == 255


@pytest.mark.parametrize(
    "task",
    [
        lambda image, **o: gd.diffuse(image, 1, penaliser="weickert", contrast=20, **o),
        lambda image, **o: gd.diffuse(
            image, 1, structure="edge", scheme="semi-implicit", tau=1, **o
        ),
        lambda image, **o: gd.denoise(image, iterations=2, **o),
        lambda image, **o: gd.inpaint(image, image % 5 > 0, structure="fibre", iterations=1, **o),
        lambda image, **o: gd.fibre_orientation(image, **o).coherence,
    ],
)
def test_the_gpu_matches_the_cpu(gpu, task):
    image = scenes.textured((2, 4, 9, 10))
    assert relative_error(*(task(image, channel_axis=0, device=d) for d in ("cpu", gpu))) < 1e-5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda image: gd.diffuse(image, -1), "0 or more"),
        (lambda image: gd.diffuse(image, 1, tau=1), "unstable"),
        (lambda image: gd.diffuse(image, 1, structure="edge", penaliser="weickert"), "charbonnier"),
        (lambda image: gd.denoise(image * np.nan), "NaN"),
        (lambda image: gd.inpaint(image, image < 0), "No voxel holds data"),
        (lambda image: gd.inpaint(image, np.ones((2, 2))), "does not fit"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(gd.Error, match=cause):
        call(np.ones((5, 6)))
