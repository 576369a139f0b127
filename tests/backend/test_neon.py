"""The vector kernels, cross-compiled for 64-bit ARM. Nothing here runs that code."""

import os
import re
import subprocess
import sys
from pathlib import Path

from llvmlite import binding as llvm

from tests.conftest import need

# A kernel, the lanes of a register, and instructions that must act on whole registers.
WANTED = [
    ("transform_line", "4s", {"fadd", "fsub", "fmla"}),
    ("transform_line", "2d", {"fadd", "fsub", "fmla"}),
    ("transform_planes", "4s", {"fadd", "fsub"}),
    ("convolve_columns", "4s", {"fmul", "fmla"}),
    ("smooth_planes", "4s", {"fmla"}),
    ("smooth_depth", "4s", {"fmla"}),
    ("sweep_3_tensor", "4s", {"fmla", "fdiv", "fsqrt"}),
    ("diffusion_tensor", "4s", {"fmla", "fdiv", "fsqrt"}),
]


def has_target():
    llvm.initialize_all_targets()
    try:
        llvm.Target.from_triple("aarch64-unknown-linux-gnu")
    except RuntimeError:
        return False
    return True


def test_the_vector_kernels_compile_to_neon(tmp_path):
    need(has_target(), "an llvmlite with the AArch64 target")
    # A generic processor has ARM's vector width. The host's code need not be fast.
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_OPT": "0"}
    process = subprocess.run(  # LLVM aborts the process on what it cannot compile
        [sys.executable, "-m", "tests.backend.cross_compile"],
        env={**os.environ, **settings, "NUMBA_CACHE_DIR": str(tmp_path)},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr

    def instructions(kernel, lanes):
        function = rf"^_ZN9gpudeconv\w*?\D{len(kernel)}{kernel}B\S+:(.*?)^\.Lfunc_end"
        code = "".join(re.findall(function, process.stdout, re.M | re.S))
        return set(re.findall(rf"^\s+(\w+)\s+v\d+\.{lanes},", code, re.M))

    for kernel, lanes, wanted in WANTED:
        assert wanted <= instructions(kernel, lanes), kernel
    # The transposition shuffles registers, with whichever of these LLVM prefers.
    assert {"zip1", "uzp1", "trn1"} & instructions("transform_planes", "4s")
