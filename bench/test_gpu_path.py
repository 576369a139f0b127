"""What the whole default call asks of the host and of a GPU, counted on the simulated device."""

import time
from collections import Counter

import numpy as np
import pytest
from scipy import signal

import gpudeconv as gd
from bench.microscope import Microscope
from gpudeconv.diagnostics import phantoms
from tests.conftest import ledger  # noqa: F401
from tests.simulation.stubbed import stub_kernels

SHAPE, VOXEL = (50, 512, 512), (0.2, 0.08, 0.08)
OPTICS = {"voxel_size": VOXEL, "na": 1.3, "emission": 520, "immersion": 1.515}


def recording(modality):
    rng, psf = np.random.default_rng(0), Microscope(1.2, voxel=VOXEL).psf((24, 40, 40))
    psf = (psf**2 if modality == "confocal" else psf).astype("f4")
    light = signal.fftconvolve(phantoms.filaments(SHAPE, rng).astype("f4"), psf, "same").clip(0)
    counts = 2 * rng.poisson(300 * light / np.quantile(light, 0.999)) + rng.normal(100, 3, SHAPE)
    return counts.round().astype("u2")


def default_call(image, modality, device, callback=None):
    fit = gd.psf.fit(image, getattr(gd.psf, modality), **OPTICS, device=device)
    return gd.deconvolve(
        image, fit.psf, background="auto", gains=fit.gains, device=device, callback=callback
    )


@pytest.mark.parametrize("modality", ["confocal", "widefield"])
@pytest.mark.filterwarnings("default::gpudeconv.DataWarning")
def test_the_default_call(benchmark, report, monkeypatch, request, modality):
    image = recording(modality)
    default_call(image[:12, :48, :48], modality, "cpu")  # imports and kernels
    start = time.perf_counter()
    expected = benchmark.pedantic(default_call, (image, modality, "cpu"))
    on_cpu = time.perf_counter() - start

    record, clock, times = request.getfixturevalue("ledger"), stub_kernels(monkeypatch), []
    start = clock()
    result = default_call(image, modality, "cuda", lambda _: times.append(clock()))
    share, step = (clock() - start) / on_cpu, np.diff(times[9:]).mean()
    plans = Counter(record.plan_shapes)
    report(
        f"{len(record.fetched)} downloads of at most {max(record.fetched)} numbers; the host takes "
        f"{share:.1%} of the CPU's {on_cpu:.0f} s, and {1e6 * step:.0f} µs an iteration; "
        f"{plans.total()} plans for {len(plans)} shapes"
    )
    assert phantoms.signal_to_error(result, expected) > 40
    assert len(record.fetched) <= 60
    assert max(record.fetched) <= 100
    assert set(plans.values()) == {2}
    assert step <= 100e-6
    assert share < 0.01
