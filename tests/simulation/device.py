"""A stand-in for the cupy and cupyx modules, with two simulated GPUs."""

import types
import weakref
from contextlib import contextmanager

import numpy as np
import scipy.fft

from tests.simulation import arrays, emulator, wheel
from tests.simulation.arrays import allocate, apply, ndarray

FORWARD, INVERSE = -1, 1


class CuFFTError(RuntimeError):
    pass


class Plan:
    """cuFFT: no normalisation, and a complex-to-real transform destroys its input."""

    def __init__(self, ledger, a, shape, axes, value_type):
        if not a.flags.c_contiguous or a.flags.f_contiguous:
            raise ValueError("C2R/R2C PlanNd for F-order arrays is not supported")
        assert axes == tuple(range(a.ndim))
        assert a.dtype.kind == {"R2C": "f", "C2R": "c"}[value_type]
        self.ledger, self.shape, self.forward = ledger, tuple(shape), value_type == "R2C"
        self.input = a.shape, a.dtype
        self.work_area = allocate(ledger, a.shape, a.dtype)
        ledger.counts["plans"] += 1
        ledger.live_plans += 1
        weakref.finalize(self, lambda: setattr(ledger, "live_plans", ledger.live_plans - 1))

    def fft(self, a, out, direction):
        wheel.check("cupy.cuda.cufft.PlanNd.fft", (self, a, out, direction), {})
        assert (a.shape, a.dtype) == self.input
        assert a.flags.c_contiguous
        assert out.flags.c_contiguous
        assert direction == (FORWARD if self.forward else INVERSE)
        if self.forward:
            result = scipy.fft.rfftn(a.values)
        else:
            result = scipy.fft.irfftn(a.values, self.shape, norm="forward")
            a.values.fill(np.nan)
        assert (out.shape, out.dtype) == (result.shape, result.dtype)
        out.values[...] = result
        self.ledger.counts.update(launches=1, bytes=a.nbytes + out.nbytes)


def modules(ledger):
    """The entries for sys.modules. Every call is checked against the real wheel."""
    made = {}

    def module(name, **members):
        made[name] = types.ModuleType(name)
        for key, member in members.items():
            wheel.check(f"{name}.{key}")
            function = isinstance(member, types.FunctionType)
            setattr(made[name], key, checked(f"{name}.{key}", member) if function else member)
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(made[parent], child, made[name])

    def checked(name, function):
        def call(*arguments, **keywords):
            wheel.check(name, arguments, keywords)
            return function(*arguments, **keywords)

        return call

    def from_numpy(name):
        function = getattr(np, name)
        return checked(f"cupy.{name}", lambda *a, **k: apply(ledger, function, a, k))

    def asarray(a, dtype=None):
        if isinstance(a, ndarray) and a.device.id == ledger.current:
            return a if dtype in (None, a.dtype) else a.astype(dtype)
        ledger.counts["uploads"] += 1
        values = np.asarray(a.values if isinstance(a, ndarray) else a, dtype)
        out = allocate(ledger, values.shape, values.dtype)
        out.values[...] = values
        return out

    def zeros(shape, dtype=float):
        out = allocate(ledger, shape, dtype)
        out.fill(0)
        return out

    def raw_kernel(code, name, options=()):
        def launch(grid, block, arguments):
            on_device = [a for a in arguments if isinstance(a, ndarray)]
            for argument in arguments:
                if not isinstance(argument, ndarray | np.generic):
                    raise TypeError(f"{name} was passed a {type(argument).__name__}")
            if not all(a.flags.c_contiguous and a.device.id == ledger.current for a in on_device):
                raise ValueError(f"{name} was passed a strided array, or one on another device")
            values = [a.values if isinstance(a, ndarray) else a for a in arguments]
            emulator.run(code, options, name, grid, block, values, ledger.blocks)
            assert all(arrays.guards_intact(a.values) for a in on_device), f"{name} overran"
            ledger.counts.update({"launches": 1, name: 1})
            ledger.counts["bytes"] += sum(a.nbytes for a in on_device) + _rewritten(name, on_device)

        return launch

    def free_bytes():
        wheel.check("cupy.cuda.MemoryPool.free_bytes")
        return 0

    class Device:
        def __init__(self, device):
            self._active = contextmanager(self._switch)
            self.id = device

        def _switch(self):
            before, ledger.current = ledger.current, self.id
            try:
                yield
            finally:
                ledger.current = before

        def __enter__(self):
            self._context = self._active()
            return self._context.__enter__()

        def __exit__(self, *error):
            return self._context.__exit__(*error)

        def synchronize(self):
            wheel.check("cupy.cuda.Device.synchronize")
            ledger.counts["waits"] += 1

    module(
        "cupy",
        __version__="simulated",
        ndarray=ndarray,
        asarray=asarray,
        zeros=zeros,
        empty=lambda shape, dtype=float: allocate(ledger, shape, dtype),
        empty_like=lambda a: allocate(ledger, a.shape, a.dtype),
        RawKernel=raw_kernel,
        get_default_memory_pool=lambda: types.SimpleNamespace(free_bytes=free_bytes),
    )

    def missing(name):
        if name.startswith("__"):
            raise AttributeError(name)
        wheel.check(f"cupy.{name}")
        return from_numpy(name)

    made["cupy"].__getattr__ = missing
    transforms = {
        name: lambda *a, name=name, **k: apply(ledger, getattr(np.fft, name), a, k)
        for name in ("rfftn", "irfftn")
    }
    module("cupy.fft", **transforms)
    module("cupy.cuda", Device=Device)
    module("cupy.cuda.memory", OutOfMemoryError=arrays.OutOfMemoryError)
    module("cupy.cuda.cufft", CUFFT_FORWARD=FORWARD, CUFFT_INVERSE=INVERSE, CuFFTError=CuFFTError)
    properties = {"name": b"Simulated GPU", "totalGlobalMem": 2**34, "major": 8, "minor": 0}
    module(
        "cupy.cuda.runtime",
        driverGetVersion=lambda: 13000,
        getDevice=lambda: ledger.current,
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda device: properties,
        memGetInfo=lambda: (ledger.capacity - ledger.live_bytes, ledger.capacity),
    )
    module("cupyx")
    module("cupyx.scipy")
    module("cupyx.scipy.fft", get_fft_plan=lambda a, **keywords: Plan(ledger, a, **keywords))
    return made


# Arguments that a kernel both reads and writes, by position: they cross the memory bus twice.
_READ_AND_WRITTEN = {
    "multiply_spectrum": [0],
    "residual": [0],
    "add_deviance": [0],
    "weigh": [0],
    "classic_step": [0],
    "accelerated_step": [0, 1],
    "semi_implicit_step": [0],
    "sign_split_step": [0],
    "poisson_system": [1],
    "semi_implicit_system": [2],
    "extrapolate": [0, 1],
    "heavy_ball_step": [1, 2],
    "roll": [0, 1, 2],
    "diffusivity": [0],
    "diffusion_tensor": [0],
}


def _rewritten(name, operands):
    return sum(operands[index].nbytes for index in _READ_AND_WRITTEN.get(name, ()))
