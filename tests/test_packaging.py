"""The package builds from its source distribution and works far from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.timeout(600)
def test_a_wheel_built_from_the_source_distribution_solves(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "degas_zmq", source / "degas_zmq")
    for name in "pyproject.toml", "setup.py", "README.md":
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", source], check=True, capture_output=True)
    (wheel,) = (source / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output([sys.executable, *arguments], cwd=site, env=environment)

    origins = (
        "import importlib.util as u, sys; print(*(u.find_spec(n).origin for n in sys.argv[1:]))"
    )
    found = python("-c", origins, "degas_zmq", "_degas_zmq_glm", "_degas_zmq_data").split()
    assert all(Path(origin.decode()).is_relative_to(site) for origin in found)
    flags = ["--data", "builtin:diabetes", "--problem", "lasso", "--json"]
    assert json.loads(python("-m", "degas_zmq", "solve", *flags))["status"] == "converged"
    assert b"#SBATCH" in python(
        "-m", "degas_zmq", "submit", ROOT / "configs/demo.toml", "--dry-run"
    )
