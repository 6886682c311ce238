"""Runs read back from their folders, and arranged for comparison.

Nothing is written here, and a run may still be going. Only runs with one optimum share a section.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.errors import InputError
from degas_zmq.experiments.folder import ExperimentFolder
from degas_zmq.experiments.grid import PROTOCOLS, Values, optimum_options, spelled, without
from degas_zmq.runs.config import ACTIONS, Config, read_toml
from degas_zmq.runs.files import Damaged, read_csv
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.result import FORMAT, RunResult, load_result

Column = NDArray[np.float64]


class Outcome(Struct, frozen=True, eq=False):
    """One run, as its folder has it."""

    name: str
    folder: RunFolder
    role: str  # as in the grid; empty for a run that is no part of one
    values: Values  # its configuration
    result: RunResult

    def table(self, path: Path, *names: str) -> list[Column]:
        """Numeric columns of one of the run's tables. Empty if a live run has yet to write it."""
        rows = read_csv(path, FORMAT) if path.exists() else []
        try:
            return [np.array([float(row[name] or "nan") for row in rows]) for name in names]
        except (KeyError, ValueError):
            raise Damaged(f"{path} is not as the run wrote it; restore it, or remove it") from None

    @property
    def rate(self) -> float:
        """Updates per second."""
        return self.result.updates / self.result.seconds if self.result.seconds else 0.0


class Trace(NamedTuple):
    """A value for each certificate of a run."""

    seconds: Column
    updates: Column
    errors: Column  # in the section's measure


class Section(Struct, frozen=True):
    """Runs with one optimum, under one protocol."""

    runs: list[Outcome]
    optimum: float | None  # from a reference run

    @property
    def tuned(self) -> bool:
        return self.runs[0].role == "tuned"

    @property
    def measure(self) -> str:
        if self.optimum is not None:
            return "objective − optimum"
        criteria = dict.fromkeys(run.result.criterion for run in self.runs)
        return " or ".join("duality gap" if name == "gap" else name for name in criteria)

    def curve(self, run: Outcome) -> Trace:
        column = "gap" if self.optimum is None else "objective"
        seconds, updates, values = run.table(run.folder.trace, "seconds", "updates", column)
        return Trace(seconds, updates, values - (self.optimum or 0.0))

    def searches(self) -> list[list[list[Outcome]]]:
        """By tuned setting, then by rising relaxation: the runs with its several seeds."""
        rising = sorted(self.runs, key=lambda run: run.values["relaxation"])
        settings = grouped(rising, lambda run: without(run.values, "relaxation", "seed"))
        settings.sort(key=lambda runs: min(map(self.runs.index, runs)))
        return [grouped(runs, lambda run: run.values["relaxation"]) for runs in settings]

    @property
    def shown(self) -> list[Outcome]:
        """All the runs, or of tuned ones those at the best relaxation."""
        if not self.tuned:
            return self.runs
        return [run for search in self.searches() for run in min(search, key=_shortfall)]


class Comparison(Struct, frozen=True):
    """All that one report shows."""

    title: str
    sections: list[Section]
    missing: int  # runs of a grid that have not begun

    @property
    def runs(self) -> list[Outcome]:
        return [run for section in self.sections for run in section.runs]


class _Entry(Struct, frozen=True):
    """A run that may not have begun. The fields are those of `Outcome`."""

    name: str
    folder: RunFolder
    role: str = ""


def collect(paths: Sequence[Path]) -> Comparison:
    """Each path is a run's folder, an experiment's, or a folder of runs."""
    entries = {entry.folder.path.resolve(): entry for path in paths for entry in _entries(path)}
    outcomes = [_load(entry) for entry in entries.values() if _has_begun(entry.folder)]
    optima = {
        repr(optimum_options(run.values)): run.result.objective
        for run in outcomes
        if run.role == "reference" and run.result.status == "converged"
    }
    compared = [run for run in outcomes if run.role in ("", *PROTOCOLS)]
    sections = [
        Section(runs, optima.get(repr(optimum_options(runs[0].values))))
        for runs in grouped(compared, lambda run: (run.role, optimum_options(run.values)))
    ]
    return Comparison(_title(paths), sections, len(entries) - len(outcomes))


def status_of(result: RunResult) -> str:
    """To a grid, divergence is a finding and not a fault."""
    diverged = result.status == "failed" and "diverges" in (result.error or "")
    return "diverged" if diverged else result.status


def is_final(result: RunResult | None) -> bool:
    return result is not None and status_of(result) in ("converged", "limit", "diverged")


def grouped(runs: Iterable[Outcome], key: Callable[[Outcome], object]) -> list[list[Outcome]]:
    groups: dict[str, list[Outcome]] = {}
    for run in runs:
        groups.setdefault(repr(key(run)), []).append(run)
    return list(groups.values())


def varying(runs: Sequence[Outcome]) -> list[str]:
    """The options in which the runs differ."""
    keys = dict.fromkeys(key for run in runs for key in run.values)
    return [key for key in keys if len({spelled(run.values.get(key)) for run in runs}) > 1]


def _shortfall(seeds: list[Outcome]) -> tuple[int, float]:
    """A key by which the best relaxation comes first. The paper compares by updates.

    Runs that converged go by their updates. Then come those that met a limit, by their late error,
    and last those that failed.
    """
    results = [run.result for run in seeds]
    if all(result.status == "converged" for result in results):
        return 0, fmean(result.updates for result in results)
    if any(result.status not in ("converged", "limit") for result in results):
        return 2, math.inf
    return 1, fmean(_late_error(run) for run in seeds)


def late_mean(errors: Column) -> float:
    """Over the last third of a trace: its last point alone is the best that the run has seen."""
    return float(errors[2 * errors.size // 3 :].mean()) if errors.size else math.inf


def _late_error(run: Outcome) -> float:
    (errors,) = run.table(run.folder.trace, "gap" if run.result.objective is None else "objective")
    return late_mean(errors)


def _entries(path: Path) -> list[_Entry]:
    experiment = ExperimentFolder(path)
    if experiment.manifest.is_file():
        roles = experiment.load_manifest().runs
        return [_Entry(name, experiment.run(name), role) for name, role in roles.items()]
    if _has_begun(RunFolder(path)):
        return [_Entry(str(path), RunFolder(path))]
    inside = [RunFolder(config.parent) for config in sorted(path.glob("*/config.toml"))]
    if not any(map(_has_begun, inside)):
        raise InputError(f"{path} holds no run; give the --out folder of a run or an experiment")
    return [_Entry(str(run.path), run) for run in inside]


def _has_begun(run: RunFolder) -> bool:
    return run.config.is_file() and (run.result.exists() or run.status.exists())


def _load(entry: _Entry) -> Outcome:
    run = entry.folder
    values = Config.from_values(read_toml(run.config).values).values()
    result = load_result(run, live=not run.result.exists())
    # `workers` counts local ones alone: a master on Slurm has none, and MPI ignores it.
    asked = values.get("min_workers") or values.get("workers")
    workers = asked if asked and result.transport != "mpi" else len(result.workers)
    settled = {"workers": workers, "transport": result.transport}
    plumbing = ("min_workers", "bind", "advertise", "checkpoint_seconds", *ACTIONS)
    return Outcome(entry.name, run, entry.role, {**without(values, *plumbing), **settled}, result)


def _title(paths: Sequence[Path]) -> str:
    first = ExperimentFolder(paths[0])
    if len(paths) > 1:
        return "Runs compared"
    return first.load_manifest().title if first.manifest.is_file() else paths[0].resolve().name
