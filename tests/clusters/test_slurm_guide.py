"""The guide to Slurm runs as written, on a real cluster."""

import pytest

from tests.clusters.machines import ROOT
from tests.docs import manual
from tests.support import result_of

UNTIL_THE_QUEUE_IS_EMPTY = 'while [ -n "$(squeue --noheader)" ]; do sleep 0.5; done'


@pytest.mark.timeout(600)
def test_the_guide_runs(slurm, tmp_path):
    blocks = manual.blocks(ROOT / "docs/slurm.md")
    chosen = [block for block in blocks if block.mark in ("", manual.NEEDS_SLURM)]
    command = manual.prepare(tmp_path, manual.as_program(chosen, UNTIL_THE_QUEUE_IS_EMPTY))
    process = slurm.start(*command, cwd=tmp_path)
    _, errors = process.communicate(timeout=manual.PAGE_SECONDS)
    assert process.returncode == 0, errors
    results = [result_of(run) for run in (tmp_path / "runs").iterdir()]
    assert [result["status"] for result in results] == ["converged"] * 3
    assert len(result_of(tmp_path / "runs/digits")["workers"]) == 3
    assert result_of(tmp_path / "runs/tight")["gap"] <= 1e-8
