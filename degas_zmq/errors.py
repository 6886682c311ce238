"""The two ways in which a call fails, and the exit status that each gives a command."""

FAILED = 1
BAD_INPUT = 2


class InputError(ValueError):
    """Bad usage or input. The message is one line: the cause, then the remedy. Exit status 2."""


class RunError(RuntimeError):
    """A run that started and could not finish: a failed operator, no workers, a full disk."""


def raised_in(place: str, error: BaseException) -> RunError:
    """Describe an error of the user's own code, with its traceback. `place` is what raised it."""
    import traceback

    frames = "".join(traceback.format_exception(error))
    return RunError(f"{place} raised {type(error).__name__}: {error}\n\n{frames}")
