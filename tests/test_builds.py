"""Each compiler's build, made on this processor and run as older ones."""

import json
import os
import platform
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from tests.support import make_problem, require, sklearn_optimum

ROOT = Path(__file__).parents[1]
pytestmark = [
    pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 processor"),
    pytest.mark.timeout(600),
]

# Without NumPy, whose own wheels need more than the first x86-64 processors have.
PROBE = """
import ctypes, sys
from ctypes import c_double as real, c_int64 as whole

glm = ctypes.CDLL(sys.argv[1])
# R'R x = b for R = [[1, r], [0, 1]]. The last entry is 1 - r * b[0], which is 0 if the product is
# rounded, and 2^-60 if it is fused, as only the versions for AVX2 and later can.
R, b = (real * 4)(1, 1 + 2**-30, 0, 1), (real * 2)(1 - 2**-30, 1)
glm.cholesky_solve(R, whole(2), whole(2), b)
# Without AVX2 this leaves all of its work to the caller.
total, ones = real(), (real * 64)(*[1] * 64)
glm.bytes_squares(bytes(range(64)), real(0), ones, whole(64), ctypes.byref(total))
print([b[1], total.value])
"""


def python_on(processor, *arguments, **options):
    require(shutil.which("qemu-x86_64"), "QEMU (qemu-user)")
    command = ["qemu-x86_64", "-cpu", processor, sys.executable, *map(str, arguments)]
    # That variable would make NumPy's BLAS use instructions which the processor lacks.
    environment = {k: v for k, v in os.environ.items() if k != "OPENBLAS_CORETYPE"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def check_versions(library):
    for processor in "qemu64", "SandyBridge", "Haswell,-xsave":  # SSE3; AVX; AVX2 switched off
        assert python_on(processor, "-S", "-c", PROBE, library) == [0, 0]
    with_avx2 = [2**-60, sum(k**2 for k in range(64))]
    for processor in "Haswell", "EPYC":
        assert python_on(processor, "-S", "-c", PROBE, library) == with_avx2


def test_the_installed_build_suits_each_processor():
    check_versions(find_spec("_degas_zmq_glm").origin)


def test_the_build_without_a_compiler_suits_each_processor_and_solves(tmp_path):
    require(find_spec("ziglang"), "ziglang")
    build = ["setup.py", "build_ext", "--build-lib", tmp_path, "--build-temp", tmp_path / "objects"]
    bare = {k: v for k, v in os.environ.items() if k != "CC"} | {"PATH": str(tmp_path)}
    subprocess.run([sys.executable, *build], cwd=ROOT, env=bare, check=True)
    (library,) = tmp_path.glob("_degas_zmq_glm*")
    check_versions(library)

    X, y = make_problem("lasso")
    X = np.round(10 * X + 128).astype(np.uint8)
    np.savez(tmp_path / "data.npz", X=X, y=y)
    solve = "solve --data data.npz --problem lasso --l1 0.5 --workers 0 --json"
    # `-m` looks in the working directory first, and so finds this build.
    result = python_on("Nehalem", "-m", "degas_zmq", *solve.split(), cwd=tmp_path)
    optimum = sklearn_optimum("lasso", X.astype(float), y, 0.5)[2]
    assert result["objective"] == pytest.approx(optimum, rel=1e-5)
