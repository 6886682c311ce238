"""`doomed.py SIGNAL MOMENT ARGUMENT...` is `degas-zmq ARGUMENT...`, but signals itself on cue.

The moment is `reading`, with its second shard written but not yet stored, or `updating`, on
receiving its second update.
"""

import itertools
import signal
import sys

from degas_zmq.cli import main
from degas_zmq.engine.messages import UPDATE
from degas_zmq.engine.worker import Worker
from degas_zmq.store import named


def doom(owner, name, counts):
    original, calls = getattr(owner, name), itertools.count(1)

    def method(self, first, *rest):
        if counts(first) and next(calls) == 2:
            signal.raise_signal(number)
        return original(self, first, *rest)

    setattr(owner, name, method)


if __name__ == "__main__":
    number, moment = signal.Signals[sys.argv.pop(1)], sys.argv.pop(1)
    if moment == "reading":
        doom(named._NamedDraft, "commit", lambda report: True)
    else:
        doom(Worker, "receive", lambda message: getattr(message, "operation", "") == UPDATE)
    main()
