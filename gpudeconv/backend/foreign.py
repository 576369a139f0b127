"""Living beside other libraries: taking their GPU arrays, and keeping a broken CuPy from them."""

import sys
from importlib.util import find_spec
from typing import Any

from gpudeconv._errors import ArgumentTypeError, DeviceError
from gpudeconv.backend.base import is_device_array
from gpudeconv.backend.cuda import probe
from gpudeconv.backend.cuda.backend import CudaBackend

_ON_A_GPU = (2, 13)  # DLPack's kDLCUDA and kDLCUDAManaged


def adopted(value: Any) -> Any:
    """Another library's GPU array as a CuPy array on the same memory. Anything else as it is."""
    if is_device_array(value):
        return value
    kind, index = value.__dlpack_device__() if hasattr(value, "__dlpack_device__") else (0, None)
    by_dlpack = kind in _ON_A_GPU
    if not by_dlpack and not hasattr(value, "__cuda_array_interface__"):
        return value
    # Without DLPack, only CuPy can tell which GPU it is.
    if obstacle := probe.obstacle(index) if by_dlpack else probe.missing_gpu():
        raise DeviceError(f"This {type(value).__name__} is on a GPU. {obstacle.message}")
    import cupy

    try:
        if not by_dlpack:
            pointer = value.__cuda_array_interface__["data"][0]
            index = cupy.cuda.runtime.pointerGetAttributes(pointer).device if pointer else None
        with CudaBackend(index).active():
            return cupy.from_dlpack(value) if by_dlpack else cupy.asarray(value)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise ArgumentTypeError(f"This {type(value).__name__} cannot be shared: {error}") from error


def hide_broken_cupy() -> None:
    """Before importing Dask or Zarr, which import CuPy and survive only an ImportError from it."""
    if "cupy" not in sys.modules and find_spec("cupy") and probe.import_failure():
        sys.modules["cupy"] = None  # type: ignore[assignment]
