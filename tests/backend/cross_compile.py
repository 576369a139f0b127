"""Print the vector kernels as assembly for 64-bit ARM. Numba's cache must be empty.

    NUMBA_CACHE_DIR=$(mktemp -d) NUMBA_CPU_NAME=generic python -m tests.backend.cross_compile

The IR is taken as Numba generates it, since optimising for the host adds the host's instructions.
"""

from unittest import mock

import numpy as np
from llvmlite import binding as llvm
from numba.core.codegen import CPUCodeLibrary

from gpudeconv.backend import Grid, Rule, get_backend
from gpudeconv.backend.cpu import planes, probe

TRIPLE = "aarch64-unknown-linux-gnu"


def run_kernels():
    backend, volume = get_backend("cpu"), np.ones((2, 2, 2), np.float32)
    out, tensor = volume.copy(), np.ones((6, 2, 2, 2), np.float32)
    assert probe.transform_works(volume.dtype)
    line = planes.Line.of(2, np.arange(2), 0, 2, np.dtype(np.float64))
    planes.transform_line(np.zeros(64), 0, tuple(line), False)
    backend.smooth(out, volume, [np.ones(3, np.float32)] * 3, Grid(), out)
    backend.jacobi(out, volume, tensor, volume, volume, Grid(), Rule.POISSON, 1, 1)
    backend.diffusion_tensor(tensor, 1, False)


def generated_ir():
    texts, add = [], CPUCodeLibrary.add_ir_module

    def record(library, module):
        if "wrapper" not in module.name:  # those only unpack Python's arguments
            texts.append(str(module))
        add(library, module)

    with mock.patch.object(CPUCodeLibrary, "add_ir_module", record):
        run_kernels()
    return texts


def assemble(texts):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(TRIPLE).create_target_machine(codemodel="small")
    modules = [llvm.parse_assembly(text) for text in texts]
    for module in modules:
        module.triple, module.data_layout = TRIPLE, str(machine.target_data)
    whole = modules.pop()
    for module in modules:
        whole.link_in(module)
    whole.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    # With LLVM's own vectorising off, any vector arithmetic is ours.
    options.loop_vectorization = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(whole, builder)
    return machine.emit_assembly(whole)


if __name__ == "__main__":
    print(assemble(generated_ir()))
