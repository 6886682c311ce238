"""The two ways in which a call fails, and the exit status that each gives a command."""

FAILED = 1
BAD_INPUT = 2


class InputError(ValueError):
    """Bad usage or input. The message is one line: the cause, then the remedy. Exit status 2."""


class RunError(RuntimeError):
    """A run that started and could not finish: a failed operator, no workers, a full disk."""
