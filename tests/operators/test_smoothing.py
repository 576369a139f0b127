"""Separable smoothing, against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from gpudeconv.operators.smoothing import average_boxes


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 5), (4, 19, 37), (5, 24, 64)], ids=str)
@pytest.mark.parametrize("sizes", [(1, 7, 7), (3, 5, 9)], ids=str)
def test_means_over_boxes(rng, shape, sizes):
    volume = np.asfortranarray(rng.random(shape))
    expected = ndimage.uniform_filter(volume, sizes)
    np.testing.assert_allclose(average_boxes(volume, sizes), expected, rtol=1e-5)
