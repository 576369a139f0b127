import numpy as np


def assert_adjoint(
    backend, operator, rng, channels=2, dtype=np.float64, tolerance=1e-12, data_shape=None
):
    """<H x, y> = <x, H' y>, for any operator."""
    x = rng.normal(size=(channels, *(axis.object_size for axis in operator.axes))).astype(dtype)
    data_shape = data_shape or (channels, *(axis.data_size for axis in operator.axes))
    y = rng.normal(size=data_shape).astype(dtype)
    forward = backend.to_host(operator.forward(backend.asarray(x))).astype(float)
    adjoint = backend.to_host(operator.adjoint(backend.asarray(y))).astype(float)
    scale = np.linalg.norm(forward) * np.linalg.norm(y)
    assert abs(np.vdot(forward, y) - np.vdot(x, adjoint)) < tolerance * scale
