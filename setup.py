"""Builds the compiled loops. Everything else is in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

FLAGS = ["-O3", "-std=gnu11", "-fopenmp-simd", "-fno-math-errno", "-ffp-contract=fast"]


def library(package: str) -> Extension:
    # Top-level names, so that a checkout in the working directory still finds the installed build.
    folder = Path("degas_zmq", package)
    return Extension(
        f"_degas_zmq_{package}",
        sources=sorted(map(str, folder.glob("*.c"))),
        depends=sorted(map(str, folder.glob("*.h"))),
        extra_compile_args=FLAGS,
        libraries=["m"],
    )


setup(ext_modules=[e for e in map(library, ["data", "glm"]) if e.sources])
