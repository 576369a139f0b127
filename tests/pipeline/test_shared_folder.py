"""Jobs that share an output folder, and what is found as an input."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpudeconv as gd
from tests import scenes
from tests.io import builders
from tests.pipeline.test_batch import QUICK, pixels, record, save

FLAGS = (*QUICK, "--no-preview", "--background", 0)
IMAGE = scenes.textured((4, 12, 12)).astype(np.float32)


@pytest.fixture(autouse=True)
def inputs(command):
    save("psf.tif", gd.psf.gaussian((1, 1, 1)).data.astype(np.float32))
    for level, folder in enumerate("abc", 1):
        save(f"{folder}/cell.tif", level * IMAGE)


def levels(folder="out"):
    return sorted(round(pixels(p).mean() / IMAGE.mean()) for p in Path(folder).glob("*.ome.tif"))


def test_jobs_at_once_lose_no_result_and_no_line():
    Path("broken.tif").write_text("no image")
    start = [sys.executable, "-m", "gpudeconv", "run", "-o", "out", *map(str, FLAGS)]
    names = ["a/cell.tif", "b/cell.tif", "a/cell.tif", "broken.tif"]
    jobs = [subprocess.Popen([*start, name], stderr=subprocess.DEVNULL) for name in names]
    assert [job.wait() for job in jobs] == [0, 0, 0, 1]
    assert levels() == [1, 2]
    page = Path("out/report.html").read_text()
    assert all(name in page for name in names)
    assert "1 failed" in page


def test_each_job_finds_its_own_result_again_after_a_move(command):
    for folder in "abc":
        command("run", f"{folder}/cell.tif", "-o", "out", *FLAGS)
    Path("moved").mkdir()
    for name in ("a", "b", "c", "out", "psf.tif"):
        shutil.move(name, "moved")
    flags = [word if word != "psf.tif" else "moved/psf.tif" for word in FLAGS]
    assert "Skipped" in command("run", "moved/c/cell.tif", "-o", "moved/out", *flags).err
    save("moved/b/cell.tif", 5 * IMAGE)
    shutil.rmtree("moved/out/.gpudeconv")  # the records alone must do
    command("run", "moved/b/cell.tif", "-o", "moved/out", *flags)
    assert levels("moved/out") == [1, 3, 5]
    again = command(
        "run", "--config", "moved/out/cell_decon.ome.tif.record.toml", "-o", "again.tif"
    )
    assert again.status == 0, again.err


def test_jobs_that_take_a_series_each_keep_both(command):
    gd.io.write("two.ome.tif", [gd.io.Stack(level * IMAGE, "ZYX") for level in (1, 2)])
    for series in (0, 1, 1):
        command("run", "two.ome.tif", "-o", "out", "--series", series, *FLAGS)
    assert levels() == [1, 2]


def test_a_failure_stays_on_the_page_until_it_is_fixed(command):
    Path("d.tif").write_text("no image")
    for name in ("d.tif", "a/cell.tif"):
        command("run", name, "-o", "out", *FLAGS)
    assert "1 done, 0 skipped as finished, 1 failed" in Path("out/report.html").read_text()
    save("d.tif", IMAGE)
    for name in ("d.tif", "b/cell.tif"):
        command("run", name, "-o", "out", *FLAGS)
    assert "3 done, 0 skipped as finished, 0 failed" in Path("out/report.html").read_text()


def test_our_results_are_known_by_their_mark_and_not_their_name(command):
    command("run", "a/cell.tif", "-o", "made.ome.tif", *FLAGS)
    shutil.move("made.ome.tif", "a/renamed.ome.tif")
    save("a/pre_decon.ome.tif", 2 * IMAGE)
    assert "Left out 1 results" in command("run", "a", "-o", "out", *FLAGS).err
    assert levels() == [1, 2]


@pytest.mark.parametrize("pattern", ["plate [A1]/*.tif", "plate*/cell[2]*.tif", "[a]/c*.tif"])
def test_brackets(command, pattern):
    save("plate [A1]/cell[2].tif", IMAGE)
    assert command("run", pattern, "-o", "out", *FLAGS).status == 0
    assert levels() == [1]


def test_the_parts_of_a_project_are_not_inputs_of_their_own(command):
    Path("project").mkdir()
    builders.xlef(Path("project/z.xlef"), IMAGE.astype("u1")[None], "")
    assert command("run", "project", "-o", "out", *FLAGS).status == 0
    (result,) = Path("out").glob("*.ome.tif")
    assert record(result)["inputs"][0].endswith("z.xlef")
