"""An installed copy, away from the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

from tests.conftest import need

ROOT = Path(__file__).parents[1]


def install(source, target):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-compile", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)


def python(installed, *arguments, **environment):
    environment = {**os.environ, "PYTHONPATH": str(installed), **environment}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=installed.parent, env=environment, text=True)


def assert_has_the_kernels(installed):
    code = "from gpudeconv.backend.cuda import sources; print(sources.directory())"
    folder = Path(python(installed, "-c", code).strip())
    assert folder.is_relative_to(installed)
    for file in (ROOT / "kernels").iterdir():
        assert (folder / file.name).read_bytes() == file.read_bytes()


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True)
    install(next(folder.glob("*.whl")), folder / "site")
    return folder / "site"


def test_a_wheel_runs_the_demo_with_nowhere_to_cache(wheel):
    assert_has_the_kernels(wheel)
    # A file in a folder's place stops even root from writing there.
    (wheel / "gpudeconv/backend/cpu/__pycache__").touch()
    blocked = str(wheel / "gpudeconv/py.typed/cache")
    caches = {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": ""}
    printed = python(wheel, "-m", "gpudeconv", "demo", **caches)
    assert float(re.search(r"Gain: (\S+) dB", printed)[1]) > 6
    assert imread(wheel.parent / "gpudeconv-demo.png").std() > 0.1
    assert not list(wheel.rglob("*.nbi"))


def test_an_install_from_git_has_the_kernels(tmp_path):
    need(shutil.which("git") and (ROOT / ".git").exists(), "a git checkout")
    install(f"git+{ROOT.as_uri()}", tmp_path / "site")
    assert_has_the_kernels(tmp_path / "site")
    assert python(tmp_path / "site", "-m", "gpudeconv", "--version").startswith("gpudeconv")


def test_the_dockerfile_passes_its_linter():
    linter = shutil.which("hadolint", path=Path(sys.executable).parent)
    need(linter, "hadolint")
    subprocess.run([linter, ROOT / "Dockerfile"], check=True)
