"""Chooses the shortcut, if any, for the next models of a path."""

from degas_zmq.engine.program import Run, Steps
from degas_zmq.glm.objective.evaluation import Evaluation
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.paths.gram import along_gram, suits_gram
from degas_zmq.glm.paths.screening import Screening
from degas_zmq.glm.paths.stretch import Ahead, Stretch
from degas_zmq.glm.staged.auto import Auto

LEAST_STAGES = 50  # a model that fails on a stretch starts anew, which a lower limit would show


class Shortcuts:
    """Serves one `path`."""

    def __init__(self, run: Run, method: Auto, path: Ahead) -> None:
        self.run = run
        self.method = method
        self.path = path
        self.screening = Screening(run, method)
        self.may_screen = (method.plan.max_stages or LEAST_STAGES) >= LEAST_STAGES
        self.may_use_gram = method.may_skip_updates

    def take(self, problem: Problem, at: Evaluation, step: int) -> Steps[Stretch]:
        """The models from `step` on, as far as they go. `at` is the model before, if any."""
        ahead = self.path.after(step)
        stretch = None
        if self.may_use_gram and suits_gram(problem.under(ahead.at(0))):
            self.may_use_gram = False  # it goes as far as rounding allows
            self.method.name = "newton"
            stretch = yield from along_gram(problem, at, ahead, self.run.settings.tol)
        elif self.may_screen and step:
            l1 = float(self.path.l1[step - 1])
            stretch = yield from self.screening.stretch(problem, at, l1, ahead)
        return stretch or Stretch([], at)
