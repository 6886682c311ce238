"""Whole paths against glmnet and adelie: `python -m benchmarks.family_paths CLAIMS [PYTHON]`.

CLAIMS is beMTPL97 as Parquet. glmnet is run by `Rscript`, and adelie by the interpreter PYTHON.
Each peer chooses its own penalties. Both paths are then scored by the tests' oracle.
"""

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits

from degas_zmq.engine.settings import Settings
from degas_zmq.glm.plan import Plan
from tests.families.oracle import Case
from tests.glm.plans import Table, fit_plan

ROWS = 20_000  # of the claims; the peers get them as a dense matrix
LENGTH = 50

# Each writes a row for every penalty: lambda, then for each class the intercept and coefficients.
GLMNET = f"""
suppressMessages(library(glmnet)); glmnet.control(fdev=0, devmax=1)
family <- commandArgs(TRUE)[1]; data <- as.matrix(read.table("data.txt"))
fit <- glmnet(data[, -(1:2)], data[, 1], family, offset=if (family == "poisson") data[, 2],
              standardize=FALSE, nlambda={LENGTH}, lambda.min.ratio=1e-3, thresh=1e-13, maxit=1e8)
models <- if (family == "poisson") coef(fit) else do.call(rbind, coef(fit))
write.table(cbind(fit$lambda, t(as.matrix(models))), "path.txt", row.names=FALSE, col.names=FALSE)
"""
ADELIE = f"""
import sys, adelie, numpy as np
data, groups = np.loadtxt("data.txt"), np.loadtxt("groups.txt")
X, y, offsets = np.asfortranarray(data[:, 2:]), data[:, 0].copy(), data[:, 1].copy()
starts, classes = np.flatnonzero(np.diff(groups, prepend=-1)), 1
if sys.argv[1] == "poisson":
    loss = adelie.glm.poisson(y)
else:
    classes, offsets = int(y.max()) + 1, None
    loss = adelie.glm.multinomial(np.eye(classes)[y.astype(int)])
fit = adelie.grpnet(X, loss, groups=starts, offsets=offsets, lmda_path_size={LENGTH},
                    min_ratio=1e-2, tol=1e-10, irls_tol=1e-10, early_exit=False, progress_bar=False)
W = fit.betas.toarray().reshape(len(fit.lmdas), -1, classes).transpose(0, 2, 1)
models = np.concatenate([fit.intercepts.reshape(-1, classes, 1), W], axis=2)
np.savetxt("path.txt", np.column_stack([fit.lmdas * classes, models.reshape(len(W), -1)]))
"""


def claims(file: str) -> Case:
    table = pd.read_parquet(file).sample(ROWS, random_state=0)
    table["postcode"] = (table["postcode"].astype(int) // 100).astype(str)
    blocks = [
        (column - column.mean()) / column.std()
        if column.dtype.kind in "if"
        else pd.get_dummies(column)
        for _, column in table.drop(columns=["expo", "nclaims", "amount"]).items()
    ]
    groups = np.repeat(range(len(blocks)), [block.size // ROWS for block in blocks])
    X, y = np.column_stack(blocks), table["nclaims"].to_numpy(float)
    return Case("poisson", X, y, offsets=np.log(table["expo"].to_numpy()), groups=groups)


def digits(classes: int) -> Case:
    X, y = load_digits(n_class=classes, return_X_y=True)
    X = X[:, X.any(axis=0)] / 16
    return Case("multinomial", X, 1.0 * y, groups=np.arange(X.shape[1]) // 4)


def peer_path(command: list[str], case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The penalties, and models of shape (penalties, classes, 1 + features)."""
    with tempfile.TemporaryDirectory() as folder:
        offsets = 0 * case.y if case.offsets is None else case.offsets
        np.savetxt(Path(folder, "data.txt"), np.column_stack([case.y, offsets, case.X]))
        np.savetxt(Path(folder, "groups.txt"), [] if case.groups is None else case.groups)
        subprocess.run([*command, case.name], cwd=folder, check=True)
        path = np.loadtxt(Path(folder, "path.txt"))
    return path[:, 0], path[:, 1:].reshape(len(path), case.outputs, -1)


def compare(peer: str, command: list[str], case: Case) -> None:
    penalties, theirs = peer_path(command, case)
    plan = Plan(
        loss=case.name,
        loss_options={"classes": case.outputs},
        l1=(penalties / penalties[0]).tolist(),
        l2=[0.0] * len(penalties),
        relative=True,
        groups=case.groups,
    )
    table = Table(case.X, case.y[None], offsets=case.offsets)
    fits, record = fit_plan(table, plan, Settings(tol=1e-9), 0)
    excess = []
    for number, (l1, other) in enumerate(zip(penalties, theirs, strict=True)):
        at, own = replace(case, l1=l1), fits.coefficients(number)
        ours = at.objective(own[:, :-1].T, own[:, -1])
        excess.append((ours - at.objective(other[:, 1:].T, other[:, 0])) / ours)
    print(
        f"{peer}, {case.name}, {len(penalties)} penalties: the first differs by "
        f"{abs(fits.l1[0] / penalties[0] - 1):.0e}; our objective less theirs is from "
        f"{min(excess):.0e} to {max(excess):.0e} of it; worst gap {fits.table('gap').max():.0e}, "
        f"{record.seconds:.1f} s",
        flush=True,
    )


def main() -> None:
    python = sys.argv[2] if len(sys.argv) > 2 else sys.executable
    counts = claims(sys.argv[1])
    for case in counts, digits(10):
        compare("glmnet", ["Rscript", "-e", GLMNET], replace(case, groups=None))
    for case in counts, digits(4):  # adelie takes minutes on all ten
        compare("adelie", [python, "-c", ADELIE], case)


if __name__ == "__main__":
    main()
