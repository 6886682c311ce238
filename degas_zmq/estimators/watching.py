"""What `verbose` shows of a fit, and what `checkpoint` keeps of it. Both happen in the caller.

Once a fit has begun, neither can end it: a save that fails becomes a warning.
"""

import math
import os
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import xxhash
from msgspec.structs import replace

from degas_zmq.data.names import counted
from degas_zmq.data.shards.converter import vector_digest
from degas_zmq.data.shards.survey import Summary
from degas_zmq.engine.program import State
from degas_zmq.engine.record import Record
from degas_zmq.errors import InputError, RunError
from degas_zmq.estimators.training import TrainingRows
from degas_zmq.glm.plan import Plan
from degas_zmq.launch.calls import FitStatus
from degas_zmq.model.planning import Planned
from degas_zmq.runs.checkpoint import Checkpoint, Identity, load_checkpoint, save_checkpoint
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.formats import Damaged

SAVE_SECONDS = 1.0  # between checkpoints, at least
SAVING_SHARE = 0.02  # of the time, at most
REDRAW_SECONDS = 0.2  # where a line can be rewritten
LOG_SECONDS = 10.0  # between the lines of a log
FIRST_FIELDS = Plan.__struct_fields__.index("direct") + 1
_DIGITS = 10  # of a penalty; the last ones depend on the order in which weights were summed


class ProgressLine:
    """One line that a terminal or a notebook rewrites. A file gets a new line now and then."""

    def __init__(self, name: str) -> None:
        in_notebook = type(sys.stdout).__module__.startswith(("ipykernel", "google.colab"))
        self.stream = sys.stdout if in_notebook else sys.stderr  # a notebook paints errors red
        self.rewrites = in_notebook or self.stream.isatty()
        self.name = name
        self.start = time.monotonic()
        self.due = 0.0
        self.width = 0  # of the line that is showing

    def show(self, text: str, *, last: bool = False) -> None:
        """With `last`, the line is shown at once and stays."""
        now = time.monotonic()
        if now < self.due and not last:
            return
        self.due = now + (REDRAW_SECONDS if self.rewrites else LOG_SECONDS)
        line = f"{self.name}: {text}, {now - self.start:.1f} s"
        if self.rewrites:
            padded = line.ljust(self.width)  # to cover all of the one before
            self.width = 0 if last else len(line)
            line = f"\r{padded}"
        with suppress(OSError):  # a closed pipe must not cost the fit
            print(line, end="" if self.width else "\n", file=self.stream, flush=True)


class Watcher(ExitStack):
    """The `Observer` of one fit. Each identity has a folder of its own within `checkpoints`."""

    def __init__(self, model: Any, rows: TrainingRows, checkpoints: Path | None) -> None:
        super().__init__()
        self.model = model
        self.rows = rows
        self.line = ProgressLine(type(model).__name__) if model.verbose else None
        self.checkpoints = checkpoints
        self.folder: RunFolder | None = None
        self.identity: Identity = {}
        self.models = 0  # of the plan
        self.saved: State | None = None
        self.save_at = 0.0
        self.latest = "starting"
        self.warnings: list[str] = []  # for the caller's thread to give
        if self.line is not None:
            self.callback(self._end_line, self.line)

    @property
    def wants_state(self) -> bool:
        return self.folder is not None and time.monotonic() >= self.save_at

    def restore(self, summary: Summary, planned: Planned) -> State | None:
        """Return the state that the fit resumes from."""
        plan = planned.plan
        self.models = (1 + len(plan.folds)) * len(plan.targets) * len(plan.l1)
        if self.checkpoints is None:
            return None
        self.identity = _identity(self.model, self.rows, summary, planned)
        name = xxhash.xxh3_128_hexdigest(msgspec.json.encode(self.identity))
        folder = RunFolder(self.checkpoints / f"fit-{name}")
        try:
            self.enter_context(folder.held())
            found = load_checkpoint(folder, self.warnings.append)
        except Damaged as error:
            self.warnings.append(f"{str(error).partition(';')[0]}; the fit began anew")
            found = None
        except InputError as error:
            cause = str(error).partition(";")[0]
            raise InputError(f"{cause}; give another folder as checkpoint") from None
        self.folder = folder
        if found is not None and self.line is not None:
            self.line.show(f"resuming from {folder.checkpoint}", last=True)
        return None if found is None else found.state_for(self.identity, {})

    def see(self, standing: FitStatus) -> None:
        if standing.state is not None and self.folder is not None:
            self._save(self.folder, standing.state)
        if self.line is not None:
            self.latest = self._described(standing)
            if not standing.has_ended:
                self.line.show(self.latest)

    def _save(self, folder: RunFolder, state: State) -> None:
        start = time.monotonic()
        saved = self.saved
        if saved is not None and saved["table"].tobytes() == state["table"].tobytes():
            self.save_at = start + SAVE_SECONDS
            return
        try:
            save_checkpoint(folder, Checkpoint.of(self.identity, {}, state, Record()))
            self.saved = state
        except RunError as error:  # the fit itself may yet succeed
            self.warnings = list(dict.fromkeys([*self.warnings, str(error)]))
        now = time.monotonic()
        self.save_at = now + max(SAVE_SECONDS, (now - start) / SAVING_SHARE)

    def _described(self, standing: FitStatus) -> str:
        if standing.gap is None:
            text = f"{standing.shards_loaded:,} of {counted(standing.shards, 'shard')} loaded"
        elif self.models > 1:
            text = f"model {standing.models:,} of {self.models:,}, gap {standing.gap:.1e}"
        else:
            text = f"gap {standing.gap:.1e}"
        return f"{text}, {counted(standing.workers, 'worker')}"

    def _end_line(self, line: ProgressLine) -> None:
        line.show(self.latest, last=True)


def checkpoint_folder(given: Any) -> Path | None:
    if given is not None and not (isinstance(given, str | os.PathLike) and given):
        raise InputError(f"checkpoint is {given!r}; give the path of a folder, or None")
    return None if given is None else Path(given).expanduser()


def _identity(model: Any, rows: TrainingRows, summary: Summary, planned: Planned) -> Identity:
    """Return all that decides the optima. The tolerance, the limits and the workers do not.

    A checkpoint's folder is named after this, so the plan is put into the form that it had when
    the first were stored, and a later field counts only where it is used.
    """
    plan = replace(planned.plan, start=None, max_stages=None, direct=False)
    weights_digest = summary.weights_digest
    is_named = hasattr(model, "feature_names_in_") or any(
        column.levels is not None for column in summary.schema.columns or []
    )
    if not (is_named and hasattr(model, "lower")):
        plan = replace(plan, names=None)
    if rows.classes is not None:
        plan = replace(plan, loss_options={"classes": len(planned.targets.classes)})
    if rows.weights is not None and plan.class_weights is not None:
        weights = rows.weights * plan.class_weights.of(rows.stored)
        if model.class_weight == "balanced":  # the same weights, rounded as they were
            totals = np.bincount(rows.stored, rows.weights)
            share = totals.sum() / np.count_nonzero(totals)
            weights = rows.weights / np.where(totals > 0, totals, 1.0)[rows.stored] * share
        if weights.min() < weights.max():
            weights_digest = vector_digest(weights)
        plan = replace(plan, class_weights=None)
    digest = xxhash.xxh3_128()

    def add(value: Any) -> None:
        if isinstance(value, np.ndarray):
            fractions, exponents = np.frexp(value.astype(np.float64))
            digest.update(np.round(fractions, _DIGITS).tobytes() + exponents.tobytes())
        elif isinstance(value, msgspec.Struct):
            add([type(value).__name__, *msgspec.structs.astuple(value)])
        elif isinstance(value, list | tuple):
            digest.update(f"{len(value)}: ".encode())
            for item in value:
                add(item)
        elif isinstance(value, float) and math.isfinite(value):
            digest.update(f"{value:.{_DIGITS}g} ".encode())
        else:
            digest.update(f"{value} ".encode())

    fields = msgspec.structs.fields(Plan)
    later = (
        field for field in fields[FIRST_FIELDS:] if getattr(plan, field.name) is not field.default
    )
    add(["Plan", *(getattr(plan, field.name) for field in (*fields[:FIRST_FIELDS], *later))])
    return {
        "data": summary.features_digest,
        "targets": summary.targets_digest,
        "weights": weights_digest,
        "offsets": summary.offsets_digest,
        "plan": digest.hexdigest(),
    }
