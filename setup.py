"""Builds the compiled loops. Everything else is in pyproject.toml."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

FLAGS = [
    "-O3",
    "-std=gnu11",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
]


def library(package: str) -> Extension:
    # Top-level names, so that a checkout in the working directory still finds the installed build.
    folder = Path("degas_zmq", package)
    return Extension(
        f"_degas_zmq_{package}",
        sources=sorted(map(str, folder.rglob("*.c"))),
        depends=sorted(map(str, folder.rglob("*.h"))),
        extra_compile_args=FLAGS,
        libraries=["m"],
    )


def compiler_packages() -> list[str]:
    """On a machine without a C compiler, the build installs one that comes as a Python package."""
    if "CC" in os.environ or shutil.which((sysconfig.get_config_var("CC") or "cc").split()[0]):
        return []
    # Unlike other compilers, this one builds for the processor that it runs on unless told not to.
    os.environ["CC"] = f'"{sys.executable}" -m ziglang cc -mcpu=baseline'
    os.environ["LDSHARED"] = f"{os.environ['CC']} -shared"
    return ["ziglang>=0.17"]  # 0.14, for one, refuses the AVX-512 loops in a baseline build


setup(ext_modules=[library("data"), library("glm")], setup_requires=compiler_packages())
