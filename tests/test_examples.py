"""The workflows in examples/ run."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import gpudeconv as gd
from tests.conftest import need
from tests.pipeline.test_restore import cell

EXAMPLES, NAMES = Path(__file__).parents[1] / "examples", ["a", "cell two"]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}


@pytest.fixture
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("settings.toml").write_text('method = "rl"\niterations = 2\nfit-psf = false\n')
    for seed, name in enumerate(NAMES):
        gd.io.write(f"raw/{name}.ome.tif", cell(seed=seed))
    return gd.restore("raw/cell two.ome.tif", config="settings.toml", progress=False).stack.data


def test_snakemake(expected, tmp_path):
    need(find_spec("snakemake"), "Snakemake")
    command = [sys.executable, "-m", "snakemake", "--cores", "1", "-s", EXAMPLES / "Snakefile"]
    subprocess.run(command, check=True, env=ENVIRONMENT | {"XDG_CACHE_HOME": str(tmp_path)})
    assert len(list(Path("restored").glob("*.ome.tif"))) == 2
    np.testing.assert_allclose(gd.io.read("restored/cell two.ome.tif"), expected, rtol=1e-5)


def test_one_task_of_the_slurm_array(expected):
    need(shutil.which("bash"), "bash")
    Path("inputs.txt").write_text("".join(f"raw/{name}.ome.tif\n" for name in NAMES))
    task = ENVIRONMENT | {"SLURM_ARRAY_TASK_ID": "2"}
    subprocess.run(["bash", EXAMPLES / "array.sbatch"], check=True, env=task)
    (result,) = Path("restored").glob("*.ome.tif")
    np.testing.assert_allclose(gd.io.read(result), expected, rtol=1e-5)
