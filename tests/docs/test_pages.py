"""The commands of the README and the tutorial run, and the references are current."""

import contextlib
import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import require

ROOT = Path(__file__).parents[2]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
WAIT = 'for job in $started; do wait "$job"; done'


def as_program(page):
    """The page's blocks in order, as one Python program, and the commands among them."""
    steps, commands = ["import subprocess"], []
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", page, re.M | re.S):
        if language == "python":
            steps.append(block)
        elif language == "sh":
            lines = block.replace("\\\n", " ").splitlines()
            ours = [line for line in lines if line.startswith(("degas-zmq", "mpiexec"))]
            script = "".join(f'{line}\nstarted="$started $!"\n' for line in ours) + WAIT
            steps.append(f"subprocess.run(['bash', '-ec', {script!r}], check=True)")
            commands += ours
    return "\n".join(steps), commands


def run_page(page, folder):
    """The exit status and the output. Whatever the page left running is ended."""
    program, commands = as_program(page)
    assert commands, "the page has no command"
    if any(command.startswith("mpiexec") for command in commands):
        require(shutil.which("mpiexec", path=PATH), "mpiexec")
    shutil.copytree(ROOT / "configs", folder / "configs")
    (folder / "page.py").write_text(program, encoding="utf-8")
    with (folder / "page.log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "page.py"],
            cwd=folder,
            env=os.environ | {"PATH": PATH},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        return process.wait(540), (folder / "page.log").read_text()
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.timeout(600)
def test_the_readme_runs(tmp_path):
    status, output = run_page((ROOT / "README.md").read_text("utf-8"), tmp_path)
    assert status == 0, output


@pytest.mark.timeout(600)
def test_the_tutorial_runs_and_makes_the_files_it_names(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    status, output = run_page(page, tmp_path)
    assert status == 0, output
    assert all((tmp_path / name).exists() for name in re.findall(r"`(\w+/\w+\.\w+)`", page))
    assert len((tmp_path / "predictions.csv").read_text().splitlines()) == 1 + 119
    assert float(re.search(r"accuracy ([\d.]+)", output)[1]) > 0.9


@pytest.mark.parametrize("line", ["degas-zmq absent", "degas-zmq absent &"])
def test_a_failing_command_fails_its_page(tmp_path, line):
    status, output = run_page(f"```sh\n{line}\ndegas-zmq --version\n```", tmp_path)
    assert status != 0 and "absent" in output


def test_the_references_are_current():
    for name, text in runpy.run_path(str(ROOT / "docs/make_reference.py"))["pages"]().items():
        stored = (ROOT / "docs" / name).read_text("utf-8")
        assert stored == text, f"{name} is out of date; run python docs/make_reference.py"
