"""The state to resume from, and whether a run may resume from it.

A save never leaves the folder without a whole checkpoint. The one before the last is kept too, in
case the last is damaged.
"""

import json
import os
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from degas_zmq.engine.program import State
from degas_zmq.engine.record import COLUMNS, Record, TracePoint, figure_names
from degas_zmq.errors import InputError
from degas_zmq.runs.files import Damaged, read_arrays, sync_path, write_arrays
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.options import flag_of

FORMAT = 2  # format 1 knew the data by digests that depended on its layout in memory
OLD_DIGESTS = ("data", "targets", "weights", "folds")
Identity = dict[str, Any]  # JSON values. Its keys are stored, and vary with the kind of run
L1_KEYS = ("l1", "l1_frac", "path", "path_ratio")  # a message shows them together
DIGESTS = {  # keys of an identity whose values would tell the user nothing
    "data": "data",
    "targets": "targets",
    "weights": "weights",
    "folds": "folds",
    "blocks": "blocks",
    "offsets": "offsets",
    "groups": "groups",
    "bounds": "bounds",
    "factors": "penalty factors",
    "certified": "stopping test",
    "unit": "scaling of the data",
}


class Checkpoint(Struct, frozen=True):
    identity: Identity  # all that decides the answer; a resumed run must have the same
    splitting: Identity  # what the raw iterate means; with another, the best model is the start
    state: State
    updates: int
    seconds: float
    delays: dict[int, int]  # the number of updates with each delay
    trace: list[TracePoint]
    format: int = FORMAT

    @classmethod
    def of(
        cls, identity: Identity, splitting: Identity, state: State, record: Record
    ) -> "Checkpoint":
        """Copies what the running master goes on changing."""
        return cls(
            identity=identity,
            splitting=splitting,
            state=state,
            updates=record.updates,
            seconds=record.seconds,
            delays=dict(record.delays),
            trace=list(record.trace),
        )

    def record(self) -> Record:
        return Record(
            updates=self.updates,
            seconds=self.seconds,
            resumed_at=self.updates,
            delays=Counter(self.delays),
            trace=list(self.trace),
        )

    @property
    def has_old_digests(self) -> bool:
        """If so, `state_for` does not compare the data, and the caller must."""
        return self.format == 1 and "data" in self.identity

    def state_for(self, identity: Identity, splitting: Identity) -> State:
        """What a run with these may start from. Raises if the identities differ."""
        unknown = OLD_DIGESTS if self.has_old_digests and "data" in identity else ()
        for key in {**identity, **self.identity}:
            if key not in unknown and identity.get(key) != self.identity.get(key):
                raise cannot_resume(_difference(key, self.identity, identity))
        if splitting == self.splitting and not unknown:  # an old iterate follows the old layout
            return self.state
        return {name: array for name, array in self.state.items() if name != "iterate"}


def cannot_resume(what: str) -> InputError:
    return InputError(
        f"cannot resume: the checkpoint is of another problem, with different {what}; "
        "restore that, or give another --out"
    )


def _difference(key: str, before: Identity, now: Identity) -> str:
    """What differs, in the user's terms."""
    if ("operator" in before) != ("operator" in now):
        return "input (one has --operator, the other --data)"
    if key in DIGESTS:
        return DIGESTS[key]
    keys = L1_KEYS if key in L1_KEYS else (key,)
    name = "l1" if key in L1_KEYS else key.replace("_", "-")
    return f"{name} (was {_as_flags(before, keys)}, now {_as_flags(now, keys)})"


def _as_flags(identity: Identity, keys: tuple[str, ...]) -> str:
    words = []
    for key in keys:
        value = identity.get(key)
        if isinstance(value, bool):
            words.append(flag_of(key if value else f"no_{key}"))
        elif key == "params" and value is not None:
            words += [f"--param {name}={item}" for name, item in json.loads(value).items()]
        elif value is not None:
            words.append(f"{flag_of(key)} {value[0] if isinstance(value, list) else value}")
    return " ".join(words) or "not given"


def save_checkpoint(folder: RunFolder, checkpoint: Checkpoint) -> None:
    trace = checkpoint.trace
    arrays = {
        "format": FORMAT,
        "identity": msgspec.json.encode([checkpoint.identity, checkpoint.splitting]).decode(),
        "updates": checkpoint.updates,
        "seconds": checkpoint.seconds,
        "delays": np.array(sorted(checkpoint.delays.items()), np.int64).reshape(-1, 2),
        "trace": np.array([point[:COLUMNS] for point in trace], np.float64).reshape(-1, COLUMNS),
        "contents": np.array(list(checkpoint.state)),  # no CRC covers a zip's own list of members
        **{f"state_{name}": array for name, array in checkpoint.state.items()},
    }
    if names := figure_names(trace):
        figures = [[dict(point.figures).get(name, np.nan) for name in names] for point in trace]
        arrays |= {"figure_names": np.array(names), "figures": np.array(figures)}
    # A link holds on to the last checkpoint, as renaming it would leave a moment without one.
    link = folder.path / ".checkpoint.link"
    with suppress(OSError):  # no checkpoint yet, or no hard links
        link.unlink(missing_ok=True)
        os.link(folder.checkpoint, link)
    try:
        write_arrays(folder.checkpoint, arrays)
        with suppress(OSError):
            link.replace(folder.earlier_checkpoint)
    finally:
        with suppress(OSError):
            link.unlink(missing_ok=True)
    sync_path(folder.config)  # a bare --resume needs it, and start-up did not wait for the disk
    sync_path(folder.path)


def load_checkpoint(folder: RunFolder, warn: Callable[[str], None]) -> Checkpoint | None:
    """The newest sound checkpoint, or None if there is none at all."""
    damage: Damaged | None = None
    for path in (folder.checkpoint, folder.earlier_checkpoint):
        if not path.exists():
            continue
        try:
            checkpoint = _decode(read_arrays(path, FORMAT))
        except Damaged as error:
            damage = damage or error
        except (KeyError, ValueError, TypeError) as error:
            if isinstance(error, InputError):
                raise
            damage = damage or Damaged(f"{path} is incomplete; run again with --overwrite")
        else:
            if damage is not None:
                warn(f"{folder.checkpoint} is truncated or damaged; using {path.name} instead")
                with suppress(OSError):  # or the next save would keep it as the earlier one
                    folder.checkpoint.replace(folder.damaged_checkpoint)
            return checkpoint
    if damage is not None:
        raise damage
    return None


def _decode(arrays: State) -> Checkpoint:
    identity, splitting = msgspec.json.decode(str(arrays["identity"]))
    trace = [
        TracePoint(seconds, int(updates), None if np.isnan(objective) else objective, gap)
        for seconds, updates, objective, gap in arrays["trace"].tolist()
    ]
    if "figures" in arrays:
        names = arrays["figure_names"].tolist()
        for n, row in enumerate(arrays["figures"].tolist()):
            figures = tuple(item for item in zip(names, row, strict=True) if not np.isnan(item[1]))
            trace[n] = trace[n]._replace(figures=figures)
    return Checkpoint(
        identity=identity,
        splitting=splitting,
        state={name: arrays[f"state_{name}"] for name in arrays["contents"].tolist()},
        updates=int(arrays["updates"]),
        seconds=float(arrays["seconds"]),
        delays=dict(arrays["delays"].tolist()),
        trace=trace,
        format=int(arrays["format"]),
    )
