import numpy as np
import pytest

from gpudeconv.backend import Grid, Rule
from tests import oracles
from tests.oracles import relative_error

SPACING = (2.3, 1.0, 1.4)
# Tiny, ragged against tiles and vectors, and deeper than one march.
SHAPES = [(1, 1, 1), (2, 1, 3), (1, 9, 35), (3, 17, 18), (35, 2, 5), (4, 8, 64)]
PRECISIONS = [(np.float32, 2e-5), (np.float64, 1e-12)]


def run(backend, kernel, dtype, arrays, *settings):
    arrays = [backend.asarray(array.astype(dtype, order="C")) for array in arrays]
    out = backend.xp.empty(arrays[0].shape, dtype)
    getattr(backend, kernel)(out, *arrays, *settings)
    return backend.to_host(out)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_divergence_matches_the_energy(backend, rng, dtype, tolerance, periodic):
    for shape in SHAPES:
        for tensor in (oracles.random_tensor(rng, shape), rng.random((1, *shape))):
            u = rng.normal(size=shape)
            expected = oracles.stencil_matrix(tensor, SPACING, periodic) @ u.ravel()
            result = run(backend, "divergence", dtype, [u, tensor], Grid(SPACING, periodic))
            assert np.abs(result.ravel() - expected).max() < 10 * tolerance, shape


@pytest.mark.parametrize("periodic", [False, True])
def test_symmetric_negative_semidefinite_and_conservative(backend, rng, periodic):
    shape = (3, 4, 5)
    tensor, grid = oracles.random_tensor(rng, shape), Grid(SPACING, periodic)
    units = np.eye(60).reshape(-1, *shape)
    matrix = np.array(
        [run(backend, "divergence", np.float64, [u, tensor], grid).ravel() for u in units]
    )
    assert np.abs(matrix - matrix.T).max() < 1e-14
    assert -1e-13 < np.linalg.eigvalsh(matrix).max() < 1e-13
    assert np.abs(matrix.sum(axis=1)).max() < 1e-13


def test_exact_for_a_quadratic_on_unequal_voxels(backend, rng):
    d, hessian = (m @ m.T for m in rng.normal(size=(2, 3, 3)))
    position = np.moveaxis(np.indices((5, 6, 20)), 0, -1) * SPACING
    u = np.einsum("...i,ij,...j->...", position, hessian, position) / 2
    tensor = oracles.parts(np.broadcast_to(d, (*u.shape, 3, 3)))
    result = run(backend, "divergence", np.float64, [u, tensor], Grid(SPACING))
    np.testing.assert_allclose(result[1:-1, 1:-1, 1:-1], np.trace(d @ hessian), rtol=1e-9)


@pytest.mark.parametrize("rule", Rule)
@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_a_sweep_solves_each_voxels_equation(backend, rng, rule, dtype, tolerance):
    alpha, omega = 0.7, 0.8
    for shape in SHAPES:
        for tensor in (oracles.random_tensor(rng, shape), rng.random((1, *shape))):
            x, weight, source = rng.uniform(0.5, 1.5, (3, *shape))
            arrays = [x, tensor, weight, source]
            new = run(backend, "jacobi", dtype, arrays, Grid(SPACING), rule, alpha, omega).ravel()
            x, weight, source = x.ravel(), weight.ravel(), source.ravel()
            flux = alpha * oracles.stencil_matrix(tensor, SPACING, False) @ x
            diagonal = alpha * oracles.axis_diagonal(tensor, SPACING, False)
            if rule in (Rule.LINEAR, Rule.POSITIVE):
                expected = x + omega * (source + flux - weight * x) / (weight + diagonal)
            else:
                pull = flux - diagonal / omega * (new - x)
                expected = source / ((weight if rule == Rule.POISSON else weight * new) - pull)
            assert relative_error(new, expected) < 5 * tolerance, shape


@pytest.mark.parametrize("rule", [Rule.POSITIVE, Rule.POISSON, Rule.POISSON_ROOT])
def test_sweeps_stay_positive_where_plain_jacobi_does_not(backend, rng, rule):
    shape = (4, 6, 20)
    x = np.where(rng.random(shape) < 0.05, 1e4, 1e-3)
    arrays = [x, oracles.random_tensor(rng, shape), np.ones(shape), np.full(shape, 1e-3)]
    assert run(backend, "jacobi", np.float32, arrays, Grid(), Rule.LINEAR, 5, 1).min() < 0
    assert run(backend, "jacobi", np.float32, arrays, Grid(), rule, 5, 1).min() > 0
