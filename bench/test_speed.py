"""Speed, as ratios to peers that run in the same rounds."""

import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.fft
from scipy.special import kl_div

import gpudeconv as gd
from bench.margins import DRIFT, SPREAD
from gpudeconv.backend import get_backend
from gpudeconv.diagnostics import phantoms
from gpudeconv.diagnostics.timing import time_iterations
from gpudeconv.execution.instrument import Instrument
from gpudeconv.execution.recording import Recording
from gpudeconv.execution.source import Chunk

PSF = gd.psf.gaussian((4, 3, 3)).data.astype(np.float32)  # 33×25×25
SIZES = {
    "64x256x256": (64, 256, 256),
    "50x512x512": (50, 512, 512),
    "primes": (61, 251, 257),
    "57x300x341": (57, 300, 341),
}
# scikit-image over RL, RedLionfish over periodic RL, and the default over RL.
RECORDED = {
    "64x256x256": (8.8, 3.4, 2.0),
    "50x512x512": (9.6, 4.3, 2.0),
    "primes": (9.1, 6.7, 2.0),
    "57x300x341": (9.1, 4.6, 2.0),
    "widefield": (12.7, None, 1.7),
}
QUICK = ("64x256x256", "57x300x341")
# As tuning sets it.
DEFAULT = gd.AnisotropicRL(
    17, alpha=0.1, contrast=0.1, robust=False, structure="fibre", step_size=3.2
)


def noise(shape):
    return np.random.default_rng(0).poisson(20, shape).astype(np.float32)


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def ours(image, psf, method, **options):
    return lambda: time_iterations(image, psf, method, "cpu", **options)[0]


def scikit_image(image, psf, iterations=3):
    from skimage.restoration import richardson_lucy

    def measure():
        with scipy.fft.set_workers(gd.get_threads()):
            return seconds(lambda: richardson_lucy(image, psf, iterations, clip=False)) / iterations

    return measure


def redlionfish(image, psf):
    from RedLionfishDeconv.RLDeconv3DScipy import doRLDeconvolution

    def measure():
        ticks = []
        with scipy.fft.set_workers(gd.get_threads()):
            doRLDeconvolution(
                image, psf, niter=4, callbkTickFunc=lambda: ticks.append(time.perf_counter())
            )
        return np.diff(ticks[-4:]).mean()

    return measure


def milliseconds(times):
    return ", ".join(f"{name} {1000 * value:.0f} ms" for name, value in times.items())


@pytest.mark.parametrize(
    "size",
    [
        pytest.param(size, marks=[pytest.mark.quick] * (size in QUICK))
        for size in (*SIZES, "widefield")
    ],
)
def test_an_iteration(interleaved, report, size):
    image, psf = noise(SIZES.get(size, (40, 256, 256))), PSF
    if size == "widefield":
        optics = {"voxel_size": (0.2, 0.08, 0.08), "na": 1.3, "emission": 520, "immersion": "oil"}
        psf = gd.psf.widefield(**optics, shape=(79, 65, 65)).data.astype(np.float32)
    contestants = {
        "open": ours(image, psf, gd.RichardsonLucy(11)),
        "scikit-image": scikit_image(image, psf),
        "anisotropic": ours(image, psf, DEFAULT),
    }
    if size != "widefield":  # RedLionfish would crop that PSF to the stack
        contestants["periodic"] = ours(image, psf, gd.RichardsonLucy(11), boundary="periodic")
        contestants["RedLionfish"] = redlionfish(image, psf)
    t = interleaved(contestants)
    report(
        f"{milliseconds(t)}; scikit-image/open {t['scikit-image'] / t['open']:.1f}, "
        f"anisotropic/open {t['anisotropic'] / t['open']:.2f}"
        + (
            f", RedLionfish/periodic {t['RedLionfish'] / t['periodic']:.1f}"
            if "periodic" in t
            else ""
        )
    )
    scikit, lionfish, default = RECORDED[size]
    assert t["scikit-image"] / t["open"] > scikit / SPREAD
    assert t["anisotropic"] / t["open"] < default * SPREAD
    if lionfish:
        assert t["RedLionfish"] / t["periodic"] > lionfish / SPREAD


@pytest.mark.quick
def test_time_to_the_likelihood_of_200_classic_iterations(interleaved, report):
    rng = np.random.default_rng(0)
    scene = phantoms.filaments(phantoms.field_for(SIZES["64x256x256"], PSF), rng)
    image, _ = phantoms.record(scene + 0.002 * scene.max(), PSF, 100, rng)

    def deviances(method, stop=-np.inf):
        chunk, optics = Chunk(image[None], None, 0.0), Instrument.of(PSF, image.shape, "open")
        problem = Recording.of(get_backend("cpu"), optics, chunk, image.dtype).into_problem(method)
        for iteration, estimate in enumerate(method.steps(problem), 1):
            if iteration == method.iterations or stop > -np.inf:
                model = np.maximum(problem.blur.forward(estimate), 1e-6)
                deviance = kl_div(problem.data, model).sum(dtype=float)
                if deviance <= stop or iteration == method.iterations:
                    return iteration, deviance

    needed, _ = deviances(
        gd.RichardsonLucy(200), deviances(gd.RichardsonLucy(200, scheme="classic"))[1]
    )
    method, peer = gd.RichardsonLucy(needed), scikit_image(image, PSF, 10)
    t = interleaved(
        {
            "ours": lambda: seconds(lambda: gd.deconvolve(image, PSF, method, device="cpu")),
            "scikit-image": lambda: 200 * peer(),
        }
    )
    report(f"{needed} iterations; {milliseconds(t)}; ratio {t['scikit-image'] / t['ours']:.1f}")
    assert needed <= 43  # 41 are recorded
    assert t["scikit-image"] / t["ours"] > 38 / SPREAD


def test_ten_times_the_voxels(interleaved, report):
    small, large = noise((64, 256, 256)), noise((64, 800, 820))
    method = gd.RichardsonLucy(10)
    t = interleaved(
        {
            name: lambda image=image: seconds(
                lambda: gd.deconvolve(image, PSF, method, device="cpu")
            )
            for name, image in (("small", small), ("large", large))
        }
    )
    report(
        f"{milliseconds(t)}; {t['large'] / t['small']:.1f}× for "
        f"{large.size / small.size:.1f}× the voxels"
    )
    assert t["large"] / t["small"] < 10.4 * DRIFT


def test_the_papers_stack(interleaved, report):
    image = noise((50, 1024, 1024))
    options = {"upsample": 2, "voxel_size": (0.126, 0.062, 0.062)}
    psf = gd.psf.PSF(PSF, (0.063, 0.062, 0.062))
    methods = {"plain": gd.RichardsonLucy(6), "anisotropic": gd.AnisotropicRL(6)}
    t = interleaved({name: ours(image, psf, m, **options) for name, m in methods.items()}, rounds=1)
    report(f"{milliseconds(t)}; ratio {t['anisotropic'] / t['plain']:.2f}")
    assert t["anisotropic"] / t["plain"] < 2.3 * SPREAD


def test_a_second_start(interleaved, report):
    code = (
        "import numpy as np, gpudeconv as gd;"
        "gd.deconvolve(np.ones((8, 32, 32)), np.ones((3, 3, 3)), gd.AnisotropicRL(2)._completed())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    t = interleaved(
        {"start": lambda: seconds(lambda: subprocess.run([sys.executable, "-c", code], check=True))}
    )
    report(milliseconds(t))
    assert t["start"] < 2 * 0.7 * DRIFT  # seconds, which drift twofold; compiling takes far longer
