"""What the whole default call asks of the host and of a GPU, counted on the simulated device."""

import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import gpudeconv as gd
from bench.microscope import Microscope
from gpudeconv.cli import main
from gpudeconv.diagnostics import phantoms
from tests.conftest import ledger  # noqa: F401
from tests.oracles import relative_error
from tests.simulation.stubbed import stub_kernels

SHAPE, VOXEL = (50, 512, 512), (0.2, 0.08, 0.08)
OPTICS = {"voxel_size": VOXEL, "na": 1.3, "emission": 520, "immersion": 1.515}


def recording(modality, shape=SHAPE):
    rng, psf = (
        np.random.default_rng(0),
        Microscope(1.2, voxel=VOXEL).psf(np.minimum(shape, 120) - 1),
    )
    psf = (psf**2 if modality == "confocal" else psf).astype("f4")
    light = signal.fftconvolve(phantoms.filaments(shape, rng).astype("f4"), psf, "same").clip(0)
    counts = 2 * rng.poisson(300 * light / np.quantile(light, 0.999)) + rng.normal(100, 3, shape)
    return counts.round().astype("u2")


def default_call(image, modality, device):
    """`gpudeconv run`, with its fitting and tuning."""
    stated = {key: value for key, value in OPTICS.items() if key != "voxel_size"}
    flags = [f"--{key}={value}" for key, value in stated.items()]
    with tempfile.TemporaryDirectory() as folder:
        raw, out = Path(folder, "raw.tif"), Path(folder, "out.tif")
        gd.io.write(raw, gd.io.Stack(image, "ZYX", VOXEL))
        flags += [f"--modality={modality}", f"--device={device}", "--no-preview"]
        with pytest.raises(SystemExit, match="0"):
            main(["run", str(raw), "-o", str(out), *flags])
        return np.array(gd.io.read(out))


@pytest.mark.parametrize("modality", ["confocal", "widefield"])
@pytest.mark.filterwarnings("default::gpudeconv.DataWarning")
def test_the_default_call(benchmark, report, monkeypatch, request, modality):
    image = recording(modality)
    default_call(image[:12, :48, :48], modality, "cpu")  # imports and kernels
    start = time.perf_counter()
    expected = benchmark.pedantic(default_call, (image, modality, "cpu"))
    on_cpu = time.perf_counter() - start

    record, clock = request.getfixturevalue("ledger"), stub_kernels(monkeypatch)
    start = clock()
    result = default_call(image, modality, "cuda")
    share, plans = (clock() - start) / on_cpu, Counter(record.plan_shapes)
    report(
        f"{len(record.fetched)} downloads of at most {max(record.fetched)} numbers; the host takes "
        f"{share:.1%} of the CPU's {on_cpu:.0f} s; "
        f"{plans.total()} plans for {len(plans)} shapes"
    )
    assert relative_error(result, expected) < 1e-3
    assert len(record.fetched) <= 60
    assert max(record.fetched) <= 100
    assert set(plans.values()) == {2}
    assert share < 0.01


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
