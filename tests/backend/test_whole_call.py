"""The default call, and its estimates one by one, on a GPU against the CPU."""

from dataclasses import replace

import numpy as np
import pytest

import gpudeconv as gd
from gpudeconv.backend import get_backend
from gpudeconv.estimation.inspect.stripes import Profiles
from gpudeconv.estimation.tune.trials import Trials
from gpudeconv.execution.misfit import MisfitSums
from gpudeconv.execution.request import Request
from gpudeconv.execution.source import ON_HOST, ImageSource, Scan
from gpudeconv.execution.statistics import gather_statistics
from gpudeconv.optics.models import objective, offloading
from tests import scenes
from tests.oracles import relative_error
from tests.support.default_call import OPTICS, recording
from tests.support.simulation.stubbed import stub_kernels

pytestmark = pytest.mark.filterwarnings("ignore::gpudeconv.DataWarning")


@pytest.fixture
def quick_gpu(gpu, request, monkeypatch):
    """Emulating a whole call's 20,000 launches takes minutes. The kernels have their own tests."""
    if "ledger" in request.fixturenames:
        stub_kernels(monkeypatch)
    return gpu


@pytest.mark.parametrize("modality", ["confocal", "widefield"])
def test_the_default_call(quick_gpu, monkeypatch, modality):
    regress, blurs = Trials._regress_blur, []
    monkeypatch.setattr(
        Trials, "_regress_blur", lambda *given: blurs.append(regress(*given)) or blurs[-1]
    )
    image, results = recording(modality, (10, 26, 28)), []
    for device in (quick_gpu, "cpu"):
        blurs.clear()
        done = gd.restore(image, **OPTICS, modality=modality, device=device, progress=False)
        results.append((done.stack.data, done.record["chosen"][0], blurs[0]))
    (image, chosen, blur), (expected, on_cpu, cpus_blur) = results
    assert blur == pytest.approx(cpus_blur, abs=1e-3)
    assert chosen["fit"]["misfit"] == pytest.approx(on_cpu["fit"]["misfit"], rel=1e-3)
    for name, value in on_cpu["settings"].items():
        near = pytest.approx(value, rel=1e-2) if isinstance(value, float) else value
        assert chosen["settings"][name] == near, name
    assert relative_error(image, expected) < 5e-3


@pytest.mark.parametrize("dtype", ["u2", ">f4"])
@pytest.mark.parametrize("voxels", [2_000, 10**6], ids=["in bands", "at once"])
def test_the_passes_over_a_whole_image(gpu, rng, dtype, voxels):
    image = np.asfortranarray(rng.poisson(scenes.textured((5, 50, 35))).astype(dtype))
    image[1, 2, 3:9] = 65535 if dtype == "u2" else np.nan
    flaws = {"offsets": (rng.random((1, 1, 1, 35)),), "gains": (1 + rng.random((1, 5, 1, 1)),)}
    source, scan = ImageSource(image, rng.random(image.shape) < 0.9, **flaws), Scan(gpu, voxels)
    ours, expected = (gather_statistics(source, each) for each in (scan, ON_HOST))
    np.testing.assert_allclose(ours.levels, expected.levels, rtol=1e-5)
    np.testing.assert_allclose(ours.energy, expected.energy, rtol=1e-5)
    assert (ours.saturated, ours.not_finite) == (expected.saturated, expected.not_finite) != (0, 0)
    (ours,), (expected,) = (Profiles.of(source, each) for each in (scan, ON_HOST))
    np.testing.assert_allclose(ours.lines, expected.lines, rtol=1e-5)
    np.testing.assert_allclose(ours.columns, expected.columns, rtol=1e-5)


def test_a_large_image_is_scanned_on_the_device_within_its_memory(gpu):
    def choose(shape, device):
        request, source = Request.of(np.zeros(shape, "u1"), np.ones((1, 1)), device=device)
        return replace(request, memory=10**7).choose_scan(source)

    assert choose((99, 99), gpu) == choose((2000, 2000), "cpu") == ON_HOST
    assert (scan := choose((2000, 2000), gpu)).device.startswith("cuda")
    assert 10**6 < 32 * scan.voxels < 10**7


@pytest.mark.parametrize("finish", [{"finish_width": 1.5}, {"finish_cut": 5.0}], ids=str)
def test_the_last_step(gpu, rng, finish):
    # Dim, so that noise below the background leaves light to take off.
    image = rng.normal(100, 3, (5, 12, 35))
    image[2, 4:7, 9:30] += 40
    plain, on_cpu, on_gpu = (
        gd.deconvolve(
            image, scenes.lopsided_psf(), scenes.as_tuned(3, **own), background=100, device=device
        )
        for own, device in (({}, "cpu"), (finish, "cpu"), (finish, gpu))
    )
    assert relative_error(plain, on_cpu) > 1e-2
    assert relative_error(on_gpu, on_cpu) < 1e-4


@pytest.mark.parametrize("robust", [False, True])
def test_the_misfit_sums(gpu, rng, monkeypatch, robust):
    measure, sums = MisfitSums.of, []
    monkeypatch.setattr(MisfitSums, "of", lambda *given: sums.append(measure(*given)) or sums[-1])
    image = rng.poisson(scenes.textured((5, 12, 35))).astype("f4")
    image[2, 5, 7], image[1, 2, 3:9] = 5000, np.nan
    fixed = {"psf": scenes.lopsided_psf(), "background": 5, "gain": 1, "read_noise": 1}
    for device in (gpu, "cpu"):
        method = scenes.as_tuned(3, robust=robust)._completed()
        gd.restore(image, **fixed, method=method, upsample=2, device=device, progress=False)
    on_gpu, on_cpu = sums
    assert 0 < on_cpu.voxels <= image.size - 6
    scale = {"residual": on_cpu.signal}  # it is a small difference of such sums
    for name, value in on_cpu._asdict().items():
        assert getattr(on_gpu, name) == pytest.approx(value, abs=1e-4 * scale.get(name, value))


@pytest.mark.parametrize("zernike", [None, {"coma x": 0.06, "astigmatism diagonal": -0.04}])
@pytest.mark.parametrize("model", [gd.psf.widefield, gd.psf.confocal])
def test_a_psf_model(gpu, monkeypatch, model, zernike):
    optics = OPTICS | {"sample": 1.4, "depth": 6.0, "zernike": zernike, "shape": (9, 15, 18)}
    expected, backend, fetched = model(**optics).data, get_backend(gpu), []
    download = backend.to_host
    monkeypatch.setattr(backend, "to_host", lambda a: fetched.append(a.size) or download(a))
    with offloading.modelling_on(backend):
        np.testing.assert_array_equal(model(**optics).data, expected)
        assert not fetched, "so small a model is not worth a wait"
        monkeypatch.setattr(offloading, "_LEAST_PRODUCTS", 0)
        assert relative_error(model(**optics).data, expected) < 1e-5
    assert fetched
    with offloading.choose_processor(10**12) as afterwards:
        assert afterwards is offloading.HOST


def test_a_fit_with_every_model_on_the_device(quick_gpu, monkeypatch):
    monkeypatch.setattr(offloading, "_LEAST_PRODUCTS", 0)
    offered, sum_rays = set(), objective._sum_rays
    monkeypatch.setattr(
        objective, "_sum_rays", lambda on, *rest: offered.add(on.xp) or sum_rays(on, *rest)
    )
    image = recording("widefield", (10, 26, 28))
    ours, expected = (
        gd.psf.fit(image, gd.psf.widefield, **OPTICS, device=each) for each in (quick_gpu, "cpu")
    )
    assert get_backend(quick_gpu).xp in offered
    assert ours.misfit == pytest.approx(expected.misfit, rel=1e-3)
    assert relative_error(ours.psf.data, expected.psf.data) < 5e-3
