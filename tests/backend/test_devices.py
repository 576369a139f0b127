import sys
from importlib.abc import MetaPathFinder

import pytest

import gpudeconv as gd
from gpudeconv.backend import get_backend
from gpudeconv.backend.cuda import probe


def raising(error):
    def call(*arguments, **keywords):
        raise error

    return call


def test_a_usable_gpu_is_the_default(ledger):
    assert get_backend(None).name == "cuda:0"
    assert get_backend("cpu").name == "cpu"


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("driverGetVersion", 0, "No NVIDIA driver"), ("getDeviceCount", 0, "shows no GPU")],
)
def test_without_a_gpu_the_default_is_quietly_the_cpu(ledger, name, value, cause):
    setattr(sys.modules["cupy.cuda.runtime"], name, lambda: value)
    assert get_backend(None).name == "cpu"
    with pytest.raises(gd.DeviceError, match=cause):
        get_backend("cuda")


def test_without_cupy(ledger, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert get_backend(None).name == "cpu"
    with pytest.raises(gd.DeviceError, match=r"not installed.*cuda12 or cuda13"):
        get_backend("cuda")


def break_driver(monkeypatch):
    monkeypatch.setattr(probe, "installed_wheels", lambda: ["cupy-cuda13x"])
    sys.modules["cupy.cuda.runtime"].driverGetVersion = lambda: 12040
    return r"supports CUDA 12.4.*cuda12 extra"


def break_library(monkeypatch):
    sys.modules["cupy"].RawKernel = raising(OSError("libnvrtc.so.13: cannot open"))
    return "libnvrtc"


def break_import(monkeypatch):
    class Broken(MetaPathFinder):
        def find_spec(self, name, path, target=None):
            if name == "cupy":
                raise ImportError("undefined symbol")

    monkeypatch.setattr(probe, "installed_wheels", lambda: ["cupy-cuda12x", "cupy-cuda13x"])
    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.setattr(probe.ctypes, "CDLL", lambda name: "a driver")
    monkeypatch.setattr(sys, "meta_path", [Broken(), *sys.meta_path])
    return r"undefined symbol.*overwrite each other"


@pytest.mark.parametrize("damage", [break_driver, break_library, break_import])
def test_a_broken_gpu_is_never_passed_over_in_silence(ledger, monkeypatch, damage):
    cause = damage(monkeypatch)
    with pytest.raises(gd.DeviceError, match=cause):
        get_backend("cuda")
    with pytest.warns(RuntimeWarning, match=f"Running on the CPU.*{cause}"):
        assert get_backend(None).name == "cpu"
