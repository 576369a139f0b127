import json

SMALL = ("bench", "--shape", "2,6,9", "--iterations", 1)


def test_with_a_gpu(command, ledger):
    report = json.loads(command(*SMALL, "--json").out)
    assert "Simulated GPU" in report["gpu"]
    assert [row["method"] for row in report["results"]] == ["rl", "rrrl", "irarrl"]
    for row in report["results"]:
        assert row["speedup"] == row["cpu_seconds"] / row["gpu_seconds"]
        assert 0 < row["parity_error"] < 1e-4
    assert ledger.counts["waits"] == 6  # or a time would be that of the launches alone
    assert report["default_call"]["parity_error"] < 1e-3
    table = command(*SMALL).out
    for words in ("speed-up", "whole default call", "numpy", "Simulated GPU", "CUDA 13.0"):
        assert words in table


def test_without_a_gpu_it_says_why(command, monkeypatch, ledger):
    monkeypatch.setattr("cupy.cuda.runtime.driverGetVersion", lambda: 0)
    table = command(*SMALL).out
    assert "not timed. No NVIDIA driver" in table
    assert "CPU ms" in table
    assert "GPU ms" not in table
    assert json.loads(command(*SMALL, "--json").out)["results"][0]["gpu_seconds"] is None


def test_a_bad_shape(command):
    assert "--shape takes whole numbers" in command("bench", "--shape", "big").err
