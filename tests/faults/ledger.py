"""The auditor's own list of every iterate, against which it checks what operators are given.

It is built from the values that the operators returned, and from nothing that the master stores.
"""

from typing import NamedTuple

import numpy as np

from tests.faults.cases import check

SUMMARY_ROUNDING = 1e-12  # the master adds up changes, and the ledger takes the mean afresh


class Entry(NamedTuple):
    """An update that was handed out."""

    block: int
    version: int
    x: np.ndarray  # at that version
    number: int | None  # its place in the order of the updates, if a window fixes that


class Ledger:
    def __init__(self, operator, rule):
        self.blocks, self.rule = operator.blocks, rule
        self.iterates = [operator.x0]  # by version
        self.abandoned = []  # the iterates that earlier masters had after their checkpoints
        self.entries = {}  # by session and task, as are the next
        self.values = {}
        self.waiting = []  # the tasks whose results are accepted, and not yet applied
        self.points = {}  # by session and context: the x of a measurement

    def go_back(self, version):
        """Follow a master that resumes from a checkpoint of that version."""
        self.abandoned += self.iterates[version + 1 :]
        del self.iterates[version + 1 :]
        self.waiting = []

    def hand_out(self, key, block, version, number):
        check(version < len(self.iterates), "a task reads an iterate of the future")
        self.entries[key] = Entry(block, version, self.iterates[version], number)

    def catch_up(self, updates):
        """Apply accepted results until there have been so many updates."""
        while (number := len(self.iterates) - 1) < updates:
            due = [key for key in self.waiting if self.entries[key].number in (None, number)]
            check(due, "an update was applied out of order")
            self.waiting.remove(due[0])
            entry, x = self.entries[due[0]], self.iterates[-1].copy()
            block = self.blocks[entry.block]
            delay = number - entry.version
            x[block] = self.rule.update(x[block], entry.x[block], self.values[due[0]], delay)
            self.iterates.append(x)

    def check_update(self, key, seen, value):
        check(_is_of(seen, self.entries[key].x), "an operator read another x than its task's")
        self.values[key] = value

    def check_point(self, context, seen):
        """Check a call of a measurement. All under one context must read the same iterate."""
        if context not in self.points:
            self.points[context] = self.find(seen)
        check(_is_of(seen, self.points[context]), "a measurement read two iterates")

    def find(self, seen):
        """Return the iterate that an operator was given, which must be one of a master's."""
        found = next((x for x in reversed(self.abandoned + self.iterates) if _is_of(seen, x)), None)
        check(found is not None, "an operator read an x that was never an iterate")
        return found

    def check_iterate(self, x, version):
        check(_is_same(x, self.iterates[version]), "the master's x is not what its updates give")


def _is_of(seen, x):
    if "x" in seen and not _is_same(seen["x"], x):
        return False
    return "summary" not in seen or abs(seen["summary"].item() - x.mean()) <= SUMMARY_ROUNDING


def _is_same(a, b):
    return np.array_equal(a.view(np.int64), b.view(np.int64))
