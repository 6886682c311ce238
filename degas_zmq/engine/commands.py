"""The method's command in hand: setting it going, and telling when it is complete."""

from random import Random
from typing import Any

from degas_zmq.engine.dispatch import Dispatch
from degas_zmq.engine.holdings import Needs
from degas_zmq.engine.nodes import ANYWHERE, Group
from degas_zmq.engine.program import Command, Reports, Run, Stage, Sweep, Updates
from degas_zmq.engine.rules import make_rule
from degas_zmq.engine.scattered import make_schedule
from degas_zmq.engine.shards.manager import ShardManager
from degas_zmq.engine.sweep import Pieces
from degas_zmq.errors import RunError


class Commands:
    def __init__(self, run: Run, dispatch: Dispatch, shard_manager: ShardManager | None) -> None:
        self.run = run
        self.dispatch = dispatch
        self.shard_manager = shard_manager
        self.roster = dispatch.roster
        self.record = dispatch.record
        self.updates: Updates | None = None
        self._goal = 0
        self._awaits_reports = False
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
        self.roster.revisit()
        if self.shard_manager is not None:
            owners = (dispatch.pieces, dispatch.schedule)
            self.shard_manager.placement.in_use(
                [g for o in owners if o is not None for g in o.groups]
            )

    def take_reply(self) -> Any:
        """The reply to the command, once, when it is complete. Else None."""
        dispatch = self.dispatch
        if (updates := self.updates) is not None:
            enough = updates.until is not None and updates.until()
            is_counted = self.record.updates >= self._goal and self._may_end()
            if enough or is_counted or self.run.stopping:
                self.updates = None
                if not updates.keep_running:
                    dispatch.close(dispatch.schedule)
                return updates.stage.x.copy()
        elif (pieces := dispatch.pieces) is not None and pieces.done:
            dispatch.close(pieces)
            return pieces.reply()
        elif self._awaits_reports:
            locations = None if self.shard_manager is None else self.shard_manager.locations
            if locations is None or locations.new_reports or not locations.unloaded:
                self._awaits_reports = False
                return {} if locations is None else locations.take_reports()
        return None

    def _may_end(self) -> bool:
        """Whether updates that have reached their count are done with."""
        schedule = self.dispatch.schedule
        is_last = self.record.updates >= self.dispatch.max_updates
        return is_last or schedule is None or not schedule.owes_a_block

    def _groups(self, needs: list[Needs] | None, tasks: int) -> list[Group]:
        if needs is not None and len(needs) != tasks:
            raise RunError(f"the method gave the needs of {len(needs)} tasks, not of {tasks}")
        if needs is None or not any(needs):
            return [ANYWHERE] * tasks
        if self.shard_manager is None:
            raise RunError("a task needs shards, and the job has none")
        return self.shard_manager.placement.groups_for(needs)

    def _open(self, stage: Stage) -> None:
        settings, operator = self.run.settings, stage.operator
        rule = make_rule(
            settings.algorithm, len(operator.blocks), settings.relaxation, settings.max_delay
        )
        limit = operator.max_relaxation
        if settings.relaxation > 1 and settings.relaxation >= limit:
            self.run.warn(
                f"a relaxation of {settings.relaxation:g} is outside the proven range "
                f"(up to {limit:.3g}); the run may diverge"
            )
        groups = self._groups(stage.needs, len(operator.blocks))
        self.dispatch.schedule = make_schedule(stage, rule, groups, self.roster, self._random)
        self.record.stages += 1
