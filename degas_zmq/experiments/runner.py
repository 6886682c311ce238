"""Working through a grid: skip what is finished, resume what was cut short, run the rest.

The folders are the only state, so the same command goes on after any interruption. A run is reused
only if it was made with the same options, and the same operator.
"""

from collections.abc import Callable, Generator
from contextlib import closing

from msgspec import Struct

from degas_zmq.engine.evaluation import OVERRIDE
from degas_zmq.errors import InputError
from degas_zmq.experiments.folder import ExperimentFolder, Manifest
from degas_zmq.experiments.grid import Grid, Trial, spelled
from degas_zmq.experiments.launchers import Launcher
from degas_zmq.experiments.outcomes import is_final, status_of
from degas_zmq.runs.checkpoint import load_checkpoint
from degas_zmq.runs.config import ACTIONS, Config, read_toml
from degas_zmq.runs.files import replacing
from degas_zmq.runs.kinds import OperatorRun
from degas_zmq.runs.result import RunResult, load_result

SHAPE_KEYS = ("blocks", "certified")  # of an operator's identity, which its code decides


class Runner(Struct, frozen=True):
    folder: ExperimentFolder
    launch: Launcher
    say: Callable[[str], None]
    overwrite: bool = False  # whether runs made with other settings are replaced, or refused

    def run(self, grid: Grid, trials: list[Trial]) -> list[str]:
        """Carry out `trials`, a portion of `grid`. Returns the names of those that failed."""
        stale = [trial for trial in trials if self._is_stale(trial)]
        roles = {trial.name: trial.role for trial in grid.trials}
        self.folder.save_manifest(Manifest(title=grid.title, runs=roles))
        for trial in stale:
            with (run := self.folder.run(trial.name)).held():
                run.clear()
            self.folder.request(trial.name).unlink()
        failed = []
        with closing(self._in_turn(grid, trials)) as turns:
            for number, trial in enumerate(turns, 1):
                result = self._result(trial.name)
                note = " (earlier)" if is_final(result) else ""
                if not is_final(result):
                    result = self._carry_out(trial)
                self.say(f"[{number}/{len(trials)}] {trial.name}: {_describe(result)}{note}")
                if not is_final(result):
                    failed.append(trial.name)
        return failed

    def _in_turn(self, grid: Grid, trials: list[Trial]) -> Generator[Trial, None, None]:
        """Each of `trials`, while this process holds its series.

        A job that is submitted again may meet the others of its array still at work. What one of
        them holds comes last, and is waited for.
        """
        wanted = {trial.name for trial in trials}
        own = ([trial for trial in series if trial.name in wanted] for series in grid.series)
        postponed = []
        for series in filter(None, own):
            with self.folder.taking(series[0].name, wait=False) as taken:
                if taken:
                    yield from series
                else:
                    postponed.append(series)
        for series in postponed:
            self.say(f"waiting for the other job that has {series[0].name}")
            with self.folder.taking(series[0].name, wait=True):
                yield from series

    def _carry_out(self, trial: Trial) -> RunResult | None:
        """None if the run left no result, or if its pilot failed."""
        run = self.folder.run(trial.name)
        request = self.folder.request(trial.name)
        bound = {}
        if trial.pilot is not None:
            pilot = self._result(trial.pilot)
            if pilot is None or not is_final(pilot):
                return None
            bound = {"max_delay": pilot.max_delay}
        plotted = {"measure": "often"} if "operator" in trial.values else {}
        config = trial.config(**bound, **plotted, out=str(run.path), resume=True)
        run.path.mkdir(parents=True, exist_ok=True)
        with run.held(), replacing(request, sync=False) as file:
            file.write(config.to_toml().encode(errors="replace"))
        self.launch(config, request)
        return self._result(trial.name)

    def _result(self, name: str) -> RunResult | None:
        run = self.folder.run(name)
        return load_result(run) if run.result.exists() else None

    def _is_stale(self, trial: Trial) -> bool:
        """Whether the folder holds this run with other settings, which must not pass for these."""
        run = self.folder.run(trial.name)
        request = self.folder.request(trial.name)
        if not request.exists() or not (run.holds_results or run.result.exists()):
            return False
        before = Config.from_values(read_toml(request).values).values()
        now = trial.config().values()
        ignored = {*ACTIONS, "checkpoint_seconds", "measure", "trust_operator"}
        if trial.pilot:
            ignored.add("max_delay")
        changed = [k for k in {**before, **now} if k not in ignored and before.get(k) != now.get(k)]
        if changed and not self.overwrite:
            key = changed[0]
            raise InputError(
                f"{run.path} was run with {key} = {spelled(before.get(key))}, not "
                f"{spelled(now.get(key))}; give another --out, or --overwrite to run it again"
            )
        return bool(changed) or self._has_other_operator(trial)

    def _has_other_operator(self, trial: Trial) -> bool:
        """Tell whether the operator has been edited since the folder's run was made."""
        config, run = trial.config(), self.folder.run(trial.name)
        if config.model.operator is None or (checkpoint := load_checkpoint(run, self.say)) is None:
            return False
        kind = OperatorRun.named(config)
        is_other = any(checkpoint.identity.get(k) != kind.identity.get(k) for k in SHAPE_KEYS)
        is_other = is_other or kind.first_difference(checkpoint.state) is not None
        if is_other and not self.overwrite:
            raise InputError(
                f"{run.path} was run with another operator: {config.model.operator} has changed "
                f"since; give another --out, or --overwrite to run it again, or, {OVERRIDE}"
            )
        return is_other


def _describe(result: RunResult | None) -> str:
    if result is None:
        return "failed with no result"
    if not is_final(result):
        return f"{result.status}: {result.error or 'it was stopped'}"
    return f"{status_of(result)} after {result.updates:,} updates in {result.seconds:.2f} s"
