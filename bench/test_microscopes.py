"""`gpudeconv run`, told only the stated optics, on microscopes that are otherwise.

No constant has been fitted to the specimens or the seed here.
"""

import multiprocessing
import tempfile
import tomllib
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import gpudeconv as gd
from bench import scenes
from bench.recordings import MICROSCOPES, record, score
from gpudeconv.cli import main

SPECIMENS, SEED = ("vesicles", "tubules"), 103


def restored(recording, *flags):
    """The result, and what its record says was chosen."""
    optics = dict(recording.stated)
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(StringIO()):
        raw, output = Path(folder, "raw.tif"), Path(folder, "restored.tif")
        gd.io.write(raw, gd.io.Stack(recording.image, "ZYX", optics.pop("voxel_size")))
        stated = [f"--{name}={value}" for name, value in optics.items()]
        quiet = ["--modality=widefield", "--no-preview", "--threads=1"]
        with pytest.raises(SystemExit, match="0"):
            main(["run", str(raw), "-o", str(output), *stated, *quiet, *flags])
        (chosen,) = tomllib.loads(Path(f"{output}.record.toml").read_text())["chosen"]
        return np.array(gd.io.read(output)), chosen


def row(specimen, condition, seed=SEED):
    gd.set_threads(1)
    recording = record(specimen, condition, seed)
    measure = partial(score, truth=recording.truth)
    rl, _ = scenes.best_stopped_rl(recording.image, recording.true_psf, measure, scenes.OFFSET)
    result, chosen = restored(recording)
    ours, fitted = measure(result), chosen["fit"]["fitted"]
    cost = 0.0
    if condition == "as stated" and (fitted or chosen["fit"]["bleaching"]):
        cost = measure(restored(recording, "--no-fit-psf")[0]) - ours
    found = ", ".join(f"{name} {value:.2f}" for name, value in fitted.items()) or "as stated"
    line = f"| {condition} | {specimen} | {found} | {rl:.1f} | {ours:.1f} | {ours - rl:+.1f} |"
    print(line, flush=True)
    return ours - rl, cost, line


@pytest.mark.quick
def test_microscopes(benchmark, report):
    conditions = [name for name in MICROSCOPES if "bead" not in name or scenes.DATA.is_dir()]
    cases = [(specimen, condition) for condition, specimen in product(conditions, SPECIMENS)]
    with multiprocessing.get_context("spawn").Pool(gd.get_threads()) as pool:
        gains, costs, lines = zip(*benchmark.pedantic(pool.starmap, (row, cases, 1)), strict=True)
    report("\n".join([f"mean {np.mean(gains):+.2f} dB; fitting costs {max(costs):.2f}", *lines]))
    assert max(costs) <= 0.3
    assert min(gains) >= 0
    assert np.mean(gains) >= 3
