"""Everything that we take from Numba beyond its public interface, and why.

pyproject.toml bounds Numba above for the sake of this module. Before raising the bound, run
tests/backend/test_numba.py and test_neon.py: some of this would fail by being slow, not by raising.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import cgutils, codegen, config
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from gpudeconv._version import __version__

# Left to itself, LLVM keeps the larger helpers as calls: kernels are then 1.6 times as slow.
ALWAYS_INLINE = {"forceinline": True}

# Counting references to the arrays passed to a helper is two atomic operations an array and a
# call, which makes a convolution 2.6 times as slow.
NO_REFERENCE_COUNTS = {"_nrt": False}

# A counted loop in generated code.
for_range = cgutils.for_range


def list_kernel_sources() -> list[Path]:
    """The files from which a kernel can take a helper, a constant or an option."""
    folder = Path(__file__).parent
    return [*sorted(folder.glob("[!.]*.py")), *sorted(folder.parent.glob("[!.]*.py"))]


def _hash_kernel_sources() -> str:
    digest = hashlib.sha256(__version__.encode())  # all there is, if shipped without its sources
    for path in list_kernel_sources():
        digest.update(path.read_bytes())
    return digest.hexdigest()


# Taken on import: after an upgrade under a running process, the files are not what it compiles.
_SOURCES = _hash_kernel_sources()


class _QuickCache(FunctionCache):
    def _index_key(self, signature: Any, generator: Any) -> tuple[Any, ...]:
        # Numba watches only the kernel's own file, and would miss a change in a helper.
        return (*super()._index_key(signature, generator), _SOURCES)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)  # allocation is all that our kernels need of it
            return self._load_overload(signature, context)
        except (AttributeError, OSError):  # Numba's own way copes with both
            return super().load_overload(signature, context)


def cache_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    """Like `cache=True`, which imports all of Numba's compiler even on a hit: a second a start."""
    with suppress(RuntimeError):  # neither the install folder nor the user's cache can be written
        compiled._cache = _QuickCache(function)


def target_features() -> str:
    """LLVM's features for the processor that Numba compiles for, with the user's overrides.

    Numba files its cache under this same string, so a shared cache cannot mix vector widths.
    """
    return codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES


def array_data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Generate the pointer to an array's first element, from which vectors are addressed."""
    return context.make_array(kind)(context, builder, array).data
