"""What is known of a problem, kept in `$DEGAS_DATA/findings`: its optima, and the peers' results.

Delete a problem's file there when its data, the peers or the machine change.
"""

import json
from dataclasses import replace

import numpy as np
from xxhash import xxh3_128_digest

from benchmarks import ours
from benchmarks.judge import ACCURACY, Judge
from benchmarks.problems import data_folder

TIGHT = 1e-9  # the tolerance of the solution that the bounds come from


class Reference:
    """`problem` has its `l1` in place of a share. `solvers` is the benchmark's to fill."""

    def __init__(self, name, problem):
        self.file = data_folder() / "findings" / f"{name}.json"
        self.data = problem.read()
        self.judge = Judge(problem, self.data)
        self.found = json.loads(self.file.read_text()) if self.file.exists() else {}
        if self.found.get("problem") != repr(problem):
            share = problem.l1_frac
            l1 = problem.l1 if share is None else share * self.judge.first_penalty()
            self.found = {"problem": repr(problem), "l1": l1, "solvers": {}}
            self.save()
        self.problem = replace(problem, l1=self.found["l1"])
        self.solvers = self.found["solvers"]
        self._judged = {}

    def excess(self, answer):
        """How far its worst model is above the optimum, relative to the null objective."""
        if "optima" not in self.found:
            self._bound_optima()
        digest = xxh3_128_digest(answer.data.tobytes() + answer.indices.tobytes())
        if digest not in self._judged:  # most solvers repeat themselves to the bit
            self._judged[digest] = self._excess(answer)
        return self._judged[digest]

    def _excess(self, answer):
        penalties = self.problem.penalties()
        if answer.shape[0] % (len(penalties) * len(self.judge.y)):
            return np.inf  # it gave up along the path
        values = self.judge.objectives(answer, penalties)
        optima, nulls = (np.array(self.found[name][: len(values)]) for name in ("optima", "nulls"))
        return float(((values - optima) / nulls[:, None]).max())

    def _bound_optima(self):
        """Our solution only suggests a dual point: the bounds hold whatever it is."""
        answer = ours.fitter(self.problem, self.data)(TIGHT).answer()
        penalties, nulls = self.problem.penalties(), self.judge.nulls()
        optima = self.judge.lower_bounds(answer, penalties)
        gap = ((self.judge.objectives(answer, penalties) - optima) / nulls[:, None]).max()
        if not gap <= ACCURACY / 50:
            raise SystemExit(f"{self.file.stem}: the reference solution has a gap of {gap:.1e}")
        self.found |= {"optima": optima.tolist(), "nulls": nulls.tolist(), "gap": gap}
        self.save()

    def save(self):
        self.file.parent.mkdir(exist_ok=True)
        unfinished = self.file.with_suffix(".tmp")
        unfinished.write_text(json.dumps(self.found))
        unfinished.replace(self.file)
