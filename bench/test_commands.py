"""The time to a result, in iterations of scikit-image's Richardson-Lucy on 64×256×256."""

import subprocess
import sys
import time
import tomllib
from functools import partial

import numpy as np
import pytest
from scipy import signal

import gpudeconv as gd
from bench.margins import DECIBELS, DRIFT
from bench.recordings import MICROSCOPES, STATED
from bench.scenes import DATA
from bench.test_large import MEASURED
from bench.test_real import NUCLEUS
from bench.test_speed import PSF, SIZES, noise, scikit_image, seconds
from gpudeconv.diagnostics import phantoms


def filaments(shape, psf):
    """The recording, and its truth."""
    rng = np.random.default_rng(0)
    return phantoms.record(phantoms.filaments(phantoms.field_for(shape, psf), rng), psf, 100, rng)


def in_units(interleaved, report, call, rounds):
    unit = scikit_image(noise(SIZES["64x256x256"]), PSF)
    t = interleaved({"ours": lambda: seconds(call), "unit": unit}, rounds)
    report(f"{t['ours']:.1f} s, {t['ours'] / t['unit']:.1f} units")
    return t["ours"] / t["unit"]


@pytest.mark.quick
@pytest.mark.parametrize("case", ["fixed cost", "default", "nucleus"])
def test_a_command(interleaved, report, tmp_path, case):
    image, truth = filaments((64, 256, 256), PSF)
    gd.io.write(tmp_path / "raw.tif", gd.io.Stack(image.astype("u2"), "ZYX"))
    gd.io.write(tmp_path / "psf.tif", gd.io.Stack(PSF, "ZYX"))
    plain = ["raw.tif", "--psf", "psf.tif"]
    arguments = {
        "fixed cost": [*plain, "--method", "rl", "--iterations", "1"],
        "default": plain,
        "nucleus": [DATA / "stacks/nucleus_widefield.tif", *NUCLEUS],
    }

    def run(case=case):
        command = [sys.executable, "-m", "gpudeconv", "run", "-o", "out.tif", "--force"]
        subprocess.run([*command, *arguments[case]], cwd=tmp_path, check=True, capture_output=True)

    run("fixed cost")  # so that the kernels are cached
    units = in_units(interleaved, report, run, {"fixed cost": 5, "default": 3, "nucleus": 3}[case])
    if case == "default":
        gain = phantoms.signal_to_error(np.asarray(gd.io.read(tmp_path / "out.tif")), truth)
        report(f"{gain:.1f} dB")
        assert gain >= 8.4 - DECIBELS
    assert units <= DRIFT * {"fixed cost": 6.4, "default": 20.7, "nucleus": 52}[case]


def test_the_embryo(benchmark, report, tmp_path):
    unit = scikit_image(noise(SIZES["64x256x256"]), PSF)
    command = [sys.executable, "-c", MEASURED, "run", DATA / "stacks/embryo_widefield.tif"]
    command += ["-o", "out.tif", "--modality=widefield", "--voxel-size=0.2,0.0645,0.0645"]
    command += ["--na=1.4", "--immersion=oil", "--emission=530"]
    before, start = [unit() for _ in range(3)], time.perf_counter()
    peak = 1024 * int(benchmark.pedantic(subprocess.check_output, [command], {"cwd": tmp_path}))
    taken = time.perf_counter() - start
    units = taken / np.mean([*before, *(unit() for _ in range(3))])
    report(f"{taken:.0f} s, {units:.0f} units, {peak / 1e9:.2f} GB")
    assert units <= DRIFT * 645
    assert peak <= 3.7e9


@pytest.mark.quick
@pytest.mark.parametrize("shape", [(512, 512), (16, 64, 64)], ids=str)
@pytest.mark.filterwarnings("default::gpudeconv.DataWarning")
def test_a_small_image_in_python(interleaved, report, shape):
    psf = gd.psf.gaussian((2.0,) * len(shape)).data
    image, _ = filaments(shape, psf)
    units = in_units(interleaved, report, lambda: gd.deconvolve(image, psf), 3)
    assert units <= DRIFT * (5.7 if len(shape) == 2 else 4.6)


def test_an_ordinary_widefield_recording(benchmark, report, tmp_path):
    unit = scikit_image(noise(SIZES["64x256x256"]), PSF)
    flags = [
        f"--na={STATED.na}",
        f"--immersion={STATED.index}",
        f"--emission={1000 * STATED.emission}",
    ]
    found = {}
    for side in (221, 700):
        image = widefield_stack(side)
        gd.io.write(tmp_path / "raw.tif", gd.io.Stack(image, "ZYX", STATED.voxel))
        command = [sys.executable, "-c", MEASURED, "run", "raw.tif", "-o", "out.tif", "--force"]
        before, start = unit(), time.perf_counter()
        peak = 1024 * int(
            subprocess.check_output([*command, "--modality=widefield", *flags], cwd=tmp_path)
        )
        found[side] = (time.perf_counter() - start) / np.mean([before, unit()]), peak
        report(f"100×{side}×{side}: {found[side][0]:.0f} units, {peak / 1e9:.2f} GB")
    benchmark.pedantic(unit)
    assert found[700][0] <= min(DRIFT * 366, 11 * found[221][0])
    assert found[700][1] <= 4e9


def widefield_stack(side):
    """Filaments under a lens of lower NA than stated, periodic in y and x."""
    rng, shape = np.random.default_rng(0), (100, side, side)
    psf = MICROSCOPES["NA 15 % lower"].psf((49, 100, 100)).astype("f4")
    scene = np.pad(phantoms.filaments(shape, rng).astype("f4"), [(0, 0), *[(100, 100)] * 2], "wrap")
    light = signal.fftconvolve(scene, psf, "same")[:, 100:-100, 100:-100].clip(0)
    counts = 2 * rng.poisson(600 * light / np.quantile(light, 0.999)) + rng.normal(100, 3, shape)
    return counts.round().astype("u2")


def test_a_batch(interleaved, report, tmp_path):
    """Each file is timed from the last one's record to its own."""
    psf, rng = (
        gd.psf.confocal(voxel_size=(0.14, 0.06, 0.06), na=1.3, emission=520, immersion="oil"),
        np.random.default_rng(1),
    )
    light, _ = filaments((40, 256, 256), psf.data)
    for number in range(20):
        image = (rng.poisson(light) + 100).astype("u2")
        gd.io.write(tmp_path / f"raw/{number:02}.tif", gd.io.Stack(image, "ZYX", psf.voxel_size))
    gd.io.write(tmp_path / "psf.tif", gd.io.Stack(psf.data.astype("f4"), "ZYX", psf.voxel_size))
    command = [sys.executable, "-m", "gpudeconv", "run", "raw", "-o", "out", "--psf", "psf.tif"]

    def later():
        subprocess.run([*command, "--force"], cwd=tmp_path, check=True, capture_output=True)
        records = sorted(tmp_path.glob("out/*.record.toml"))
        return np.median(np.diff([path.stat().st_mtime for path in records]))

    def bare():
        (chosen,) = tomllib.loads(max(tmp_path.glob("out/*.record.toml")).read_text())["chosen"]
        settings = {k.replace("-", "_"): v for k, v in chosen["settings"].items() if k != "method"}
        solve = partial(gd.deconvolve, image, psf, gd.AnisotropicRL(**settings), background=100.0)
        return np.median([seconds(solve) for _ in range(15)])

    t = interleaved({"later": later, "bare": bare}, 3)
    report(f"{t['later']:.2f} s a later file, {t['later'] / t['bare']:.2f} of a bare solve")
    assert t["later"] <= DRIFT * 1.33 * t["bare"]
