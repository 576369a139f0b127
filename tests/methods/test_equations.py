"""Each scheme against its published equation, with dense matrices."""

import numpy as np
import pytest
from scipy.special import kl_div

import gpudeconv as gd
from tests import oracles, scenes
from tests.oracles import relative_error

SHAPE, VOXEL = (4, 6, 7), (2.0, 1.0, 1.0)
PSF = scenes.lopsided_psf((3, 4, 3))
IMAGE = scenes.textured(SHAPE)


def restore(method, image=IMAGE, boundary="mirror", **options):
    return gd.deconvolve(
        image, PSF, method, boundary=boundary, voxel_size=VOXEL, dtype=float, **options
    )


@pytest.fixture(scope="module")
def blur():
    return oracles.blur_matrix(SHAPE, PSF, "mirror")


@pytest.mark.parametrize("boundary", ["mirror", "periodic"])
@pytest.mark.parametrize("scheme", ["classic", "semi-implicit"])
def test_richardson_lucy(device, scheme, boundary):
    h, f = oracles.blur_matrix(SHAPE, PSF, boundary), IMAGE.ravel()
    u = h.T @ (f - 3) / h.sum(axis=0)
    u = f * u / (u + 3)
    for _ in range(6):
        factor, sensitivity = h.T @ (f / (h @ u + 3)), h.sum(axis=0)
        u = (
            u * factor / sensitivity
            if scheme == "classic"
            else u / (1 + 1.2 * (sensitivity - factor))
        )
    method = gd.RichardsonLucy(6, scheme=scheme, tau=1.2)
    result = restore(method, boundary=boundary, background=3, device=device)
    assert relative_error(result.ravel(), u) < 1e-10


@pytest.mark.parametrize("robust", [False, "persch", "welk"])
@pytest.mark.parametrize(
    "penaliser", ["tikhonov", "charbonnier", "total-variation", "perona-malik"]
)
def test_welks_scheme_with_coupled_channels(device, blur, penaliser, robust):
    image = np.stack([IMAGE, scenes.textured(SHAPE, seed=5)])
    f = u = image.reshape(2, -1).T
    for _ in range(4):
        model = blur @ u
        deviance = bool(robust) * kl_div(f, model).sum(axis=1, keepdims=True)
        weight = (1 + deviance**2 / 4) ** -0.25 if robust == "welk" else (1 + deviance / 2) ** -0.5
        energy = sum(oracles.gradient_energy(c.reshape(SHAPE), VOXEL, False) for c in u.T)
        diffusivity = oracles.diffusivity(energy, penaliser, 4)
        pull = 0.0001 * oracles.stencil_matrix(diffusivity[None], VOXEL, False) @ u
        u = (
            u
            * (blur.T @ (weight * f / model) + pull.clip(0))
            / (blur.T @ weight - pull.clip(None, 0))
        )
    settings = {"alpha": 0.0001, "contrast": 4, "robust": bool(robust), "beta": 2, "peak": 255}
    method = gd.RobustRL(
        4, scheme="classic", penaliser=penaliser, stabiliser=robust or "persch", **settings
    )
    result = restore(method, image, channel_axis=0, device=device)
    assert relative_error(result.reshape(2, -1).T, u) < 1e-10


def test_the_published_anisotropic_scheme(device):
    """Equations (29) to (33) of Persch 2013, with every second plane missing."""
    shape, spacing = (7, 6, 7), (1, 1, 1)
    alpha, tau, omega = 0.004, 1.5, 0.9
    h, f = oracles.blur_matrix(shape, PSF, "mirror", upsample=2), IMAGE.ravel()
    u = np.repeat(IMAGE, 2, axis=0)[:-1]
    u[1::2] = (IMAGE[:-1] + IMAGE[1:]) / 2
    u = u.ravel()
    for _ in range(4):
        d1 = h.T @ ((1 - f / (h @ u)) / np.sqrt(kl_div(f, h @ u) + 1))
        structure = oracles.structure_tensor(u.reshape(1, *shape), 0.6, 1.5, spacing, False)
        tensor = oracles.diffusion_tensor(structure, 2.0, fibre=True)
        diagonal = -oracles.axis_diagonal(tensor, spacing, False)
        rest = oracles.stencil_matrix(tensor, spacing, False).toarray() - np.diag(diagonal)
        x = u
        for _ in range(3):
            solved = (tau * alpha * u * (rest @ x) + u) / (1 + tau * (d1 - alpha * u * diagonal))
            x = (1 - omega) * x + omega * solved
        u = x
    method = gd.AnisotropicRL(
        4, scheme="semi-implicit", domain="linear", structure="fibre", robust=True, beta=1,
        alpha=alpha, contrast=2, sigma=0.6, rho=1.5, tau=tau, omega=omega, sweeps=3, peak=255,
    )  # fmt: skip
    fine = gd.psf.PSF(PSF, voxel_size=spacing)
    options = {"upsample": 2, "voxel_size": VOXEL, "boundary": "mirror", "dtype": float}
    assert (
        relative_error(gd.deconvolve(IMAGE, fine, method, device=device, **options).ravel(), u)
        < 1e-9
    )


@pytest.mark.parametrize("scheme", ["accelerated", "classic", "semi-implicit"])
def test_every_scheme_reaches_the_minimum_of_the_energy(blur, scheme):
    from scipy.optimize import minimize

    f, alpha, contrast = IMAGE.ravel(), 0.002, 5.0
    sides = [oracles.one_sided(SHAPE, VOXEL, False, a, s) for a in range(3) for s in (-1, 1)]

    def energy(u):
        root = np.sqrt(1 + sum((side @ u) ** 2 for side in sides) / 2 / contrast**2)
        slope = blur.T @ (1 - f / (blur @ u)) + alpha * sum(s.T @ (s @ u / root) for s in sides) / 2
        return kl_div(f, blur @ u).sum() + alpha * contrast**2 * root.sum(), slope

    best = minimize(energy, f, jac=True, bounds=[(1e-6, None)] * f.size, tol=1e-15).x
    method = gd.RobustRL(
        1000 if scheme == "accelerated" else 4000,
        scheme=scheme,
        alpha=alpha,
        contrast=contrast,
        robust=False,
        peak=255,
    )
    assert relative_error(restore(method, device="cpu").ravel(), best) < 1e-3


def test_schemes_on_the_square_root_agree_at_rest():
    settings = {
        "alpha": 0.05,
        "contrast": 0.3,
        "robust": False,
        "structure": "edge",
        "sigma": 0.6,
        "rho": 1,
    }
    accelerated, classic, semi_implicit = (
        restore(gd.AnisotropicRL(1500, scheme=scheme, **settings), device="cpu")
        for scheme in ("accelerated", "classic", "semi-implicit")
    )
    assert relative_error(accelerated, classic) < 1e-3
    assert relative_error(semi_implicit, classic) < 1e-3
    assert relative_error(classic, IMAGE) > 0.1


def test_momentum_saves_iterations(blur):
    def deviance(method):
        return kl_div(IMAGE.ravel(), blur @ restore(method, device="cpu").ravel()).sum()

    assert deviance(gd.RichardsonLucy(50)) < deviance(gd.RichardsonLucy(200, scheme="classic"))
