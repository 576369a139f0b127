"""Looking for flaws takes no more memory in a larger stack."""

import tracemalloc

import numpy as np

from gpudeconv.estimation.inspect import outliers
from gpudeconv.estimation.inspect.detector import Detector
from gpudeconv.estimation.inspect.fill import find_fill
from gpudeconv.execution.source import ImageSource
from tests.support.microscope import gaussian_psf


def test_the_edges_of_zeros_are_sampled(rng):
    plane, peaks = rng.poisson(0.1, (512, 512)).astype("u1"), []
    for depth in (16, 16, 96):  # the first loads the back end
        source = ImageSource(np.broadcast_to(plane, (depth, 512, 512)))
        tracemalloc.start()
        assert find_fill(source, [[plane[None]]]) is None
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_stuck_pixels_are_found_on_either_side_of_a_cut(rng, monkeypatch):
    image, hot = rng.poisson(50, (9, 40, 30)), np.zeros((40, 30), bool)
    hot[[0, 9, 10, 19, 30, 39], [3, 8, 14, 20, 25, 5]] = True
    monkeypatch.setattr(outliers, "_PIXELS", 300)
    source, kernel = ImageSource(np.where(hot, 4000, image)), gaussian_psf((1.5,) * 3)
    found = outliers.find_stuck_pixels(source, (Detector(0.0, 1.0, 0.0),), kernel)
    np.testing.assert_array_equal(found[0, 0], hot)
