"""What the whole default call asks of the host and of a GPU, counted on the simulated device."""

import time
from collections import Counter

import numpy as np
import pytest

import gpudeconv as gd
from bench.margins import SPREAD
from tests.support.default_call import OPTICS, SHAPE, default_call, recording
from tests.support.fixtures import ledger  # noqa: F401
from tests.support.measures import relative_error
from tests.support.simulation.stubbed import stub_kernels


def count_psf_tables(monkeypatch, record):
    """They are kept apart from the downloads that wait for all that has been launched."""
    tables, fetch = [], record.fetch
    monkeypatch.setattr(
        record, "fetch", lambda size: tables.append(size) if record.streams[1:] else fetch(size)
    )
    return tables


@pytest.mark.parametrize(
    ("modality", "shape", "recorded", "waits", "passes"),
    [
        ("confocal", SHAPE, 0.13, 40, 3),
        ("widefield", SHAPE, 0.04, 40, 3),
        ("confocal", (100, 1024, 1024), 0.083, 46, 6),  # summed in two bands
    ],
    ids=["confocal", "widefield", "large"],
)
@pytest.mark.filterwarnings("default::gpudeconv.DataWarning")
def test_the_default_call(
    benchmark, report, monkeypatch, request, modality, shape, recorded, waits, passes
):
    image = recording(modality, shape)
    default_call(image[:12, :48, :48], modality, "cpu")  # imports and kernels
    start = time.perf_counter()
    expected = benchmark.pedantic(default_call, (image, modality, "cpu"))
    on_cpu = time.perf_counter() - start

    record, clock = request.getfixturevalue("ledger"), stub_kernels(monkeypatch)
    tables = count_psf_tables(monkeypatch, record)
    start = clock()
    result = default_call(image, modality, "cuda")
    share, plans = (clock() - start) / on_cpu, Counter(record.plan_shapes)
    sums = [size for size in record.fetched if size > 100]  # of the passes over the whole image
    report(
        f"{len(record.fetched)} downloads, {sums} of them large, and {len(tables)} tables of "
        "PSFs on a stream of their own; the host takes "
        f"{share:.1%} of the CPU's {on_cpu:.0f} s; "
        f"{plans.total()} plans for {len(plans)} shapes"
    )
    assert relative_error(result, expected) < 1e-3
    assert len(record.fetched) <= waits
    assert len(sums) <= passes
    assert sum(sums) < image.size / 10
    assert set(plans.values()) == {2}
    assert share < SPREAD * recorded


@pytest.mark.parametrize("modality", ["confocal", "widefield"])
def test_the_python_of_an_iteration(benchmark, report, monkeypatch, request, modality):
    request.getfixturevalue("ledger")
    clock, times = stub_kernels(monkeypatch, values=False), []
    psf, image = getattr(gd.psf, modality)(**OPTICS, stack_shape=SHAPE), np.ones(SHAPE, "f4")
    method = gd.AnisotropicRL(113, step_size=3.2, grain=0.64)._completed()
    options = {"gains": np.ones(len(image)), "callback": lambda _: times.append(clock())}
    benchmark.pedantic(gd.deconvolve, (image, psf, method), options)
    step = np.diff(times[16:]).mean()  # every set of arguments has been bound by then
    report(f"{1e6 * step:.0f} µs")
    assert step <= 100e-6
