"""The method's command in hand: setting it going, and telling when it is complete.

There is one command at a time, and each is answered once. A stage may stay open beside it.
"""

from functools import partial
from random import Random
from typing import Any

from degas_zmq.engine.algorithm import Schedule
from degas_zmq.engine.dispatch import Dispatch
from degas_zmq.engine.holdings import Needs
from degas_zmq.engine.nodes import ANYWHERE, Group
from degas_zmq.engine.operator import Blocked
from degas_zmq.engine.program import Command, Reports, Run, Stage, Sweep, Updates
from degas_zmq.engine.rounds import Rounds
from degas_zmq.engine.rules import AnyRule, Degas, Synchronous, make_rule
from degas_zmq.engine.sampling import Sampler
from degas_zmq.engine.scattered import ScatteredDraws, ScatteredRounds, ScatteredTurns
from degas_zmq.engine.shards.manager import ShardManager
from degas_zmq.engine.sweep import Pieces
from degas_zmq.engine.versions import Versions
from degas_zmq.engine.window import Window
from degas_zmq.errors import RunError


class Commands:
    def __init__(self, run: Run, dispatch: Dispatch, shard_manager: ShardManager | None) -> None:
        self.run = run
        self.dispatch = dispatch
        self.shard_manager = shard_manager
        self.roster = dispatch.roster
        self.record = dispatch.record
        self.updates: Updates | None = None  # the command, if it is one
        self._goal = 0  # the run's count of updates at which that is complete
        self._awaits_reports = False
        # A resumed run must not repeat the draws of its beginning.
        self._random = Random(f"{run.settings.seed}/{self.record.updates}")

    def begin(self, command: Command) -> None:
        dispatch = self.dispatch
        if isinstance(command, Reports):
            self._awaits_reports = True
            return
        if isinstance(command, Sweep):
            groups = self._groups(command.needs, len(command.pieces))
            dispatch.pieces = Pieces(command, groups, self.roster)
        else:
            if dispatch.schedule is None or dispatch.schedule.stage is not command.stage:
                dispatch.close(dispatch.schedule)
                self._open(command.stage)
            self.updates = command
            self._goal = min(self.record.updates + command.count, dispatch.max_updates)
            assert dispatch.schedule is not None
            dispatch.schedule.apply_until(partial(self._is_enough, command))
        self.roster.revisit()
        if self.shard_manager is not None:
            groups = [] if dispatch.pieces is None else dispatch.pieces.groups
            if dispatch.schedule is not None:
                groups = groups + dispatch.schedule.groups
            self.shard_manager.placement.in_use(groups)

    def take_reply(self) -> Any:
        """The reply to the command, once, when it is complete. Else None."""
        dispatch = self.dispatch
        if (updates := self.updates) is not None:
            if self._is_enough(updates) or self.run.stopping:
                self.updates = None
                assert dispatch.schedule is not None
                dispatch.schedule.apply_until(None)
                x = dispatch.schedule.iterate()
                if not updates.keep_running:
                    dispatch.close(dispatch.schedule)
                return x
        elif (pieces := dispatch.pieces) is not None and pieces.done:
            dispatch.close(pieces)
            return pieces.reply()
        elif self._awaits_reports:
            reports = self._take_reports()
            self._awaits_reports = reports is None
            return reports
        return None

    def _is_enough(self, updates: Updates) -> bool:
        if updates.until is not None and updates.until():
            return True
        return self.record.updates >= self._goal and self._may_end()

    def _take_reports(self) -> dict[int, bytes] | None:
        """None while there is no new one, but shards are still being read."""
        if self.shard_manager is None:
            return {}
        locations = self.shard_manager.locations
        if locations.unloaded and not locations.new_reports:
            return None
        return locations.take_reports()

    def _may_end(self) -> bool:
        """Whether updates that have reached their count are done with."""
        schedule = self.dispatch.schedule
        is_last = self.record.updates >= self.dispatch.max_updates
        return is_last or schedule is None or not schedule.owes_a_block

    def _groups(self, needs: list[Needs] | None, tasks: int) -> list[Group]:
        """The group of shards for each of so many `tasks`."""
        if needs is not None and len(needs) != tasks:
            raise RunError(f"the method gave the needs of {len(needs)} tasks, not of {tasks}")
        if needs is None or not any(needs):
            return [ANYWHERE] * tasks
        if self.shard_manager is None:
            raise RunError("a task needs shards, and the job has none")
        return self.shard_manager.placement.groups_for(needs)

    def _open(self, stage: Stage) -> None:
        settings, operator = self.run.settings, stage.operator
        blocks = len(operator.blocks)
        algorithm = self.run.rule or settings.algorithm
        rule = make_rule(algorithm, blocks, settings.relaxation, settings.max_delay)
        limit = operator.max_relaxation
        if settings.relaxation > 1 and settings.relaxation >= limit:
            self.run.warn(
                f"a relaxation of {settings.relaxation:g} is outside the proven range "
                f"(up to {limit:.3g}); the run may diverge"
            )
        groups = self._groups(stage.needs, blocks)
        in_turn = settings.sampling == "turns" or (stage.in_turn and type(rule) is Degas)
        sampler = Sampler(settings, blocks, self._random, in_turn=in_turn)
        versions = None
        if stage.mirrored or settings.window:
            depth = (settings.window or 1) - 1
            versions = Versions(stage, self.record.updates, depth, self.dispatch.board)
            versions.defers = stage.mirrored and not rule.needs_stale and _reads_only_x(stage)
        kind = Window if settings.window else _schedule_for(rule, groups, in_turn=in_turn)
        self.dispatch.open(kind(stage, rule, groups, self.roster, sampler, versions))
        self.record.stages += 1


def _reads_only_x(stage: Stage) -> bool:
    """Tell whether the master can hand out the stage's tasks without a look at x."""
    read = getattr(stage.operator.read, "__func__", None)
    return read is Blocked.read and not stage.summary.size


def _schedule_for(rule: AnyRule, groups: list[Group], *, in_turn: bool) -> type[Schedule]:
    is_scattered = any(group is not groups[0] for group in groups)
    if isinstance(rule, Synchronous):
        return ScatteredRounds if is_scattered else Rounds
    if not is_scattered:
        return Schedule
    return ScatteredTurns if in_turn else ScatteredDraws
