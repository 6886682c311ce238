"""The moment at which a run takes over its folder.

Until then it must change nothing that an earlier run left, so that bad input loses no work. That
moment may come while the master runs: workers first have to read the data.
"""

from degas_zmq.engine.program import Run, State
from degas_zmq.errors import InputError
from degas_zmq.runs.checkpoint import Checkpoint, Identity
from degas_zmq.runs.config import Config
from degas_zmq.runs.files import replacing
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.result import RunResult, load_result


class Takeover:
    """A run calls `compare` once it knows its identity, and `complete` once its input is good."""

    def __init__(self, folder: RunFolder, checkpoint: Checkpoint | None, run: Run) -> None:
        self._postponed: Config | None = None
        self.folder = folder
        self.checkpoint = checkpoint
        self.run = run
        self.state: State | None = None  # to resume from
        self.is_complete = False  # whether the folder's files are this run's
        self.finished: RunResult | None = None  # the earlier result, if nothing is left to do
        self.doubt: str | None = None  # a key of the identity
        self._decided = False

    @property
    def is_unconfirmed(self) -> bool:
        """Whether the checkpoint cannot say by itself that it is of the same data."""
        is_old = self.checkpoint is not None and self.checkpoint.has_old_digests
        return is_old or self.doubt is not None

    def compare(self, identity: Identity, splitting: Identity, rounded: str | None = None) -> None:
        """Raises if the checkpoint has another identity.

        The key `rounded` is a digest of values that another processor may round otherwise. A
        difference in it is only a `doubt`, which the caller must settle.
        """
        if self.checkpoint is not None:
            before = self.checkpoint.identity.get(rounded or "")
            if rounded and before and before != identity[rounded]:
                self.doubt = rounded
                identity = identity | {rounded: before}
            self.state = self.checkpoint.state_for(identity, splitting)

    def complete(self, config: Config) -> bool:
        """Make the folder this run's, unless it holds the answer already.

        Returns whether there is anything to solve. A second call changes nothing.
        """
        if not self._decided:
            self._decided = True
            self.finished = None if self.state is None else self.converged_result(config)
            if self.finished is None:
                self._replace_files(config)
                self.run.restored = self.state
        return self.finished is None

    def postpone(self, config: Config) -> None:
        """Resume, but leave the folder as it is until `confirm`: the workers may yet refuse."""
        self._decided = True
        self._postponed = config
        self.run.restored = self.state

    def confirm(self) -> None:
        """Complete a takeover that was postponed, now that the run has reported a point."""
        if self._postponed is not None and not self.is_complete:
            self._replace_files(self._postponed)

    def complete_if_empty(self, config: Config) -> None:
        """With nothing to lose, a run that is stopped while it reads can be resumed."""
        if not self._decided and not self.folder.holds_results:
            self._replace_files(config)

    def converged_result(self, config: Config) -> RunResult | None:
        """The folder's result, if it has a model that meets this run's tolerance."""
        try:
            result = load_result(self.folder)
        except InputError:
            return None
        is_close = result.status == "converged" and (result.gap or 0.0) <= config.settings.tol
        return result if is_close and self.folder.model.exists() else None

    def _replace_files(self, config: Config) -> None:
        is_fresh = self.checkpoint is None
        if is_fresh and not self.is_complete:
            self.folder.clear()
        with replacing(self.folder.config, sync=not is_fresh) as file:
            file.write(config.to_toml().encode(errors="replace"))
        self.folder.result.unlink(missing_ok=True)
        self.is_complete = True
