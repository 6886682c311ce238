"""The other solvers. Each imports only what it needs, since benchmarks/serving.py times that too.

A peer reads the problem into the layout that suits it best, and returns its fit: a function of the
tolerance. That returns pairs of coefficients and intercepts, whose rows are in the order of
benchmarks/judge.py. They may come from a generator, whose work is not timed.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.problems import CLICKS, GENOTYPES, NEWS

MANY = 1_000_000  # iterations: the tolerance decides
AFFINITY = os.sched_getaffinity(0)
CORES = len(AFFINITY)
USUAL_SHARE = 0.01  # of the first penalty; assumed where a problem gives its own outright
FORKED_ROWS = 10_000  # with fewer, a process for each fold costs more than it saves


def penalties(p, steps=0):
    """With `steps`, a single fit is approached along a short path, which can be faster."""
    first = p.l1 / (p.l1_frac or USUAL_SHARE)
    return np.geomspace(first, p.l1, steps) if steps else p.penalties()


def centred(p, X, y):
    """For a Lasso that has no intercept of its own: `X`, `y`, and the intercepts of given rows."""
    if not p.intercept:
        return X, y, lambda W: 0.0
    means = X.mean(axis=0)
    X -= means
    return X, y - y.mean(), lambda W: y.mean() - W @ means


_fold = None  # inherited by forked processes, since a closure cannot be pickled


def _run_fold(rows):
    return _fold(rows)


def with_folds(p, data, X, path):
    """A fit from `path(X, y, offset, tol, threads)`. Folds are scored, and share out the cores."""
    if not p.folds:
        return lambda tol: [path(X, data.y, data.offset, tol, CORES)]
    from multiprocessing import get_context

    from threadpoolctl import threadpool_limits

    def subset(rows):
        part = X[rows] if not isinstance(X, np.ndarray) else np.asfortranarray(X[rows])
        return part, data.y[rows], None if data.offset is None else data.offset[rows]

    def fold(tol, rows):
        W, b = path(*subset(rows), tol, 1)
        if not rows.all():
            held, y, offset = subset(~rows)
            dense = W.toarray() if hasattr(W, "toarray") else W
            if hasattr(held, "matvec"):  # glum's categorical matrix takes one vector at a time
                u = np.array([held.matvec(w) for w in dense]) + b[:, None]
            else:
                u = (held @ dense.T + b).T
            losses = (u - y) ** 2 if p.loss == "lasso" else np.exp(u + offset) - y * u
            losses.mean(axis=1)
        return W, b

    def fit(tol):
        global _fold
        _fold, masks = partial(fold, tol), p.training_rows(len(data.y))
        if len(data.y) < FORKED_ROWS:
            return [*map(_fold, masks)]
        os.sched_setaffinity(
            0, AFFINITY
        )  # adelie pins this thread to one core, which forks inherit
        with threadpool_limits(1), get_context("fork").Pool(CORES) as pool:
            return pool.map(_run_fold, masks, 1)

    return fit


def adelie(p, dtype=np.float64, layout=None, steps=0):
    import adelie as ad

    data = p.read()
    if layout == "snp":
        file = ad.io.snp_unphased("genotypes.snpdat")
        file.write(np.asfortranarray(data.X), n_threads=CORES)
        X = ad.matrix.snp_unphased(file, n_threads=CORES, dtype=dtype)
    elif layout == "codes":
        levels = data.levels()
        columns = [data.X[n] if levels[n] is None else data.X[n].cat.codes for n in levels]
        counts = [0 if found is None else len(found) for found in levels.values()]
        X = ad.matrix.one_hot(np.array(columns, dtype).T, counts, n_threads=CORES)
    else:
        X = data.matrix(dtype, "F")
    groups = np.cumsum(data.widths()) - data.widths() if p.grouped else None

    def path(X, y, offset, tol, threads):
        kind = {"lasso": ad.glm.gaussian, "logistic": ad.glm.binomial, "poisson": ad.glm.poisson}
        state = ad.grpnet(
            ad.matrix.sparse(X, n_threads=threads) if hasattr(X, "tocsc") else X,
            kind[p.loss]((y > 0 if p.loss == "logistic" else y).astype(dtype)),
            groups=groups,
            alpha=p.l1 / (p.l1 + p.l2),
            offsets=offset,
            lmda_path=penalties(p, steps) * (1 + p.l2 / p.l1),
            tol=tol,
            irls_tol=tol,
            max_iters=100 * MANY,
            intercept=p.intercept,
            n_threads=threads,
            early_exit=False,
            progress_bar=False,
        )
        kept = slice(steps - 1 if steps else 0, None)
        return state.betas[kept], state.intercepts[kept]

    return with_folds(p, data, X, path)


def adelie_covariance(p):
    import adelie as ad

    data = p.read()
    X, y, intercepts = centred(p, data.matrix(), data.y)

    def fit(tol):
        gram, slopes = np.asfortranarray(X.T @ X / len(y)), y @ X / len(y)
        options = {"max_iters": 100 * MANY, "early_exit": False, "progress_bar": False}
        W = ad.gaussian_cov(gram, slopes, lmda_path=p.penalties(), tol=tol, **options).betas
        return [(W, intercepts(W))]

    return fit


def glmnet(p, updates="naive", steps=0):
    """R reads few of the formats, so Python reads and hands over. The handing is `fit.excused`."""
    from scipy.sparse import csr_matrix

    data = p.read()
    X = data.matrix(order="F")
    began, features = time.perf_counter(), X.shape[1]
    arrays = {"y": data.y, "lambda": penalties(p, steps) * (1 + p.l2 / p.l1)}
    arrays |= {} if data.offset is None else {"offset": data.offset}
    if isinstance(X, np.ndarray):
        arrays["values"] = X.T
    else:
        arrays |= {"values": X.data, "indices": X.indices, "indptr": X.indptr}
    for name, array in arrays.items():
        array.tofile(name)
    options = {
        "family": {"lasso": "gaussian", "logistic": "binomial"}.get(p.loss, p.loss),
        "features": features,
        "alpha": p.l1 / (p.l1 + p.l2),
        "intercept": int(p.intercept),
        "updates": updates,
        "folds": p.folds,
        "cores": CORES if p.folds and len(data.y) >= FORKED_ROWS else 1,
    }
    Path("options.R").write_text(f"list({', '.join(f'{k}={v!r}' for k, v in options.items())})\n")
    writing = time.perf_counter() - began
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen(["Rscript", Path(__file__).with_name("glmnet.R")], **pipes)

    def reply():
        return process.stdout.readline() or sys.exit("R ended")

    def ask(line):
        print(line, file=process.stdin, flush=True)
        reply()

    def models():
        ask("write")
        places = (np.fromfile(f"answer-{name}", np.int32) for name in ("indices", "indptr"))
        indices, starts = places
        shape = len(starts) - 1, features + 1
        both = csr_matrix((np.fromfile("answer-values"), indices, starts), shape)
        both = both[steps - 1 :] if steps else both
        yield both[:, :-1], both[:, -1].toarray()

    def fit(tol):
        ask(tol)
        return models()

    fit.excused = writing + float(reply())
    return fit


def glum(p):
    import tabmat
    from glum import GeneralizedLinearRegressor
    from threadpoolctl import threadpool_limits

    data = p.read()
    if data.is_table:  # its work is then OpenMP's, and idle BLAS threads spin on the same cores
        threadpool_limits(1, "blas")
    X = tabmat.from_df(data.X, cat_threshold=4) if data.is_table else data.matrix(order="F")

    def path(X, y, offset, tol, threads):
        model = GeneralizedLinearRegressor(
            family={"lasso": "normal", "logistic": "binomial"}.get(p.loss, p.loss),
            alpha=p.penalties().tolist() if p.path else p.l1 + p.l2,
            alpha_search=bool(p.path),
            l1_ratio=p.l1 / (p.l1 + p.l2),
            fit_intercept=p.intercept,
            gradient_tol=tol,
            max_iter=1000,
        ).fit(X, (y + 1) / 2 if p.loss == "logistic" else y, offset=offset)
        return (
            (model.coef_path_, model.intercept_path_) if p.path else (model.coef_, model.intercept_)
        )

    return with_folds(p, data, X, path)


def liblinear(p, options=""):
    """It has no warm start for this penalty, so a path is fitted afresh at each."""
    if p.location.is_file() and p.location.stat().st_size < 1e6:
        # It would compile a conversion, which a small file never repays.
        sys.modules["numba"] = None
    from liblinear.liblinearutil import problem, svm_read_problem, train
    from scipy.sparse import csr_matrix

    if p.is_libsvm and not p.file.endswith(".gz"):
        y, X = svm_read_problem(str(p.location), return_scipy=True)
    else:
        data = p.read()
        X, y = csr_matrix(data.matrix()), data.y
    samples = problem(y, X)
    options += " -q -s 6" + " -B 1 -R" * p.intercept

    def fit(tol):
        costs = (1 / (len(y) * p.penalties())).tolist()
        models = [train(samples, f"{options} -c {cost!r} -e {tol}") for cost in costs]
        return (model.get_decfun(model.get_labels().index(1)) for model in models)

    return fit


def sklearn_lasso(p, dtype=np.float64, precompute=False):
    from sklearn.linear_model import Lasso, lasso_path

    data = p.read()
    X, y = data.matrix(dtype, "F"), data.y.astype(dtype)
    shared = {"precompute": precompute, "max_iter": MANY, "copy_X": False}
    if p.is_libsvm and not p.path:  # centring would fill it
        return lambda tol: _model(Lasso(p.l1, fit_intercept=p.intercept, tol=tol, **shared), X, y)
    X, y, intercepts = centred(p, X, y)

    def fit(tol):
        W = lasso_path(X, y, alphas=p.penalties(), tol=tol, **shared)[1].T
        return [(W, intercepts(W))]

    return fit


def sklearn_lasso_cv(p):
    """`LassoCV` keeps no path, so the judge gets those of the calls that it makes, made again."""
    from sklearn.linear_model import LassoCV, lasso_path

    data = p.read()
    X, y, splits = data.matrix(), data.y, p.splits(len(data.y))

    def paths(tol):
        for rows in p.training_rows(len(y)):
            part, targets, intercepts = centred(p, X[rows], y[rows])
            W = lasso_path(part, targets, alphas=p.penalties(), tol=tol, max_iter=MANY)[1].T
            yield W, intercepts(W)

    def fit(tol):
        LassoCV(alphas=p.path, eps=p.path_ratio, cv=splits, tol=tol, max_iter=MANY).fit(X, y)
        return paths(tol)

    return fit


def sklearn_lars(p):
    """Exact, so it has no tolerance. A path is read off its straight pieces."""
    from sklearn.linear_model import lars_path

    data, l1 = p.read(), p.penalties()

    def path(X, y, offset, tol, threads):
        X, y, intercepts = centred(p, X.copy() if p.intercept else X, y)
        options = {"alpha_min": l1[-1], "method": "lasso", "max_iter": MANY}
        knots, _, W = lars_path(X, y, Gram=X.T @ X if len(X) > X.shape[1] else None, **options)
        W = np.array([np.interp(-l1, -knots, w) for w in W]).T
        return W, intercepts(W)

    return with_folds(p, data, data.matrix(), path)


def sklearn_logistic(p, solver):
    from sklearn.linear_model import LogisticRegression

    data = p.read()
    X = data.matrix()
    options = {
        "C": 1 / (len(data.y) * (p.l1 + p.l2)),
        "l1_ratio": p.l1 / (p.l1 + p.l2),
        "solver": solver,
        "fit_intercept": p.intercept,
        "intercept_scaling": 1e3,  # LIBLINEAR penalises the intercept; this makes that negligible
        "max_iter": MANY,
        "random_state": 0,
    }
    return lambda tol: _model(LogisticRegression(tol=tol, **options), X, data.y)


def skglm(p):
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    data = p.read()
    X, lasso = data.matrix(order="F"), p.loss == "lasso"

    def path(X, y, tol, l1s):
        options = {"tol": tol, "max_iter": 1000, "fit_intercept": p.intercept, "warm_start": True}
        solver = (solvers.AndersonCD if lasso else solvers.ProxNewton)(**options)
        model = GeneralizedLinearEstimator(datafits.Quadratic() if lasso else datafits.Logistic())
        models = []
        for l1 in l1s:
            total = l1 + p.l2
            penalty = penalties.L1_plus_L2(total, l1 / total) if p.l2 else penalties.L1(l1)
            model.set_params(penalty=penalty, solver=solver).fit(X, y)
            models.append((model.coef_.copy(), model.intercept_))
        return models

    # It compiles on its first fit, which belongs to the process's start and not to the fit alone.
    rows = np.argsort(data.y)[[0, 1, -2, -1]]
    few = np.asfortranarray(X[rows]) if isinstance(X, np.ndarray) else X[rows]
    path(few, data.y[rows], 1e-3, p.penalties()[-1:])
    return lambda tol: path(X, data.y, tol, p.penalties())


def celer(p):
    from celer import Lasso, celer_path

    data = p.read()
    X, y = data.matrix(order="F"), data.y
    if p.is_libsvm and p.intercept:  # centring would fill it
        return lambda tol: _model(Lasso(p.l1, tol=tol, max_iter=1000), X, y)
    X, y, intercepts = centred(p, X, y)
    # Its logistic loss is a sum.
    loss, scale = ("lasso", 1) if p.loss == "lasso" else ("logreg", len(y))

    def fit(tol):
        options = {"tol": tol, "max_iter": 1000, "prune": True}
        W = celer_path(X, y, loss, alphas=scale * p.penalties(), **options)[1].T
        return [(W, intercepts(W))]

    return fit


def dask_glm(p):
    import dask.array as da
    from dask_glm import algorithms, families, regularizers

    data = p.read()
    X, lasso, total = data.matrix(), p.loss == "lasso", p.l1 + p.l2
    family, y = (families.Normal, data.y) if lasso else (families.Logistic, (data.y + 1) / 2)
    rows = -(-len(y) // CORES)

    def fit(tol):
        w = algorithms.admm(
            da.from_array(X, (rows, -1)),
            da.from_array(y, rows),
            regularizer=regularizers.ElasticNet(p.l1 / total),
            lamduh=total * len(y) * (1 + lasso),  # its losses are sums, and its square has no half
            family=family,
            abstol=tol / 100,
            reltol=tol,
            max_iter=MANY,
        )
        return [(w, 0.0)]

    return fit


def _model(estimator, X, y):
    estimator.fit(X, y)
    return [(estimator.coef_, estimator.intercept_)]


def _plain(p):
    return p.loss in ("lasso", "logistic") and not (p.folds or p.grouped)


def _lasso(p):
    return p.loss == "lasso" and not p.folds


def _tall_lasso(p):
    return _lasso(p) and p.is_image


def _l1_logistic(p):
    return p.loss == "logistic" and not p.l2


def _far(p):
    """A single fit, which a short path may reach sooner."""
    return not p.path


def _narrow(p):
    """Whether a matrix of features × features fits in memory."""
    return p.file not in (NEWS.file, GENOTYPES.file, CLICKS.file, "rcv1_small.train.gz")


def _large_dense(p):
    return _plain(p) and (p.is_image or p.file == GENOTYPES.file)


def _snp(p):
    return p.file == GENOTYPES.file


@dataclass(frozen=True)
class Peer:
    package: str
    prepare: Callable
    solves: Callable
    start: float  # the tolerance that the search begins at, usually a little too loose


def _adelie(solves, **options):
    return Peer("adelie", partial(adelie, **options), solves, 1e-7)


def _glmnet(solves, **options):
    return Peer("glmnet", partial(glmnet, **options), solves, 1e-7)


def _sklearn(prepare, solves, start=1e-3, **options):
    return Peer("scikit-learn", partial(prepare, **options), solves, start)


# Those that tend to be fastest come first, since the others are ended early.
PEERS = {
    "scikit-learn Gram float32": _sklearn(
        sklearn_lasso, _tall_lasso, precompute=True, dtype=np.float32
    ),
    "scikit-learn Gram": _sklearn(sklearn_lasso, _tall_lasso, precompute=True),
    "scikit-learn LARS": _sklearn(
        sklearn_lars, lambda p: p.loss == "lasso" and _narrow(p) and not p.is_libsvm, start=0.3
    ),
    "scikit-learn LassoCV": _sklearn(sklearn_lasso_cv, lambda p: p.loss == "lasso" and p.folds),
    "adelie covariance": Peer("adelie", adelie_covariance, _tall_lasso, 1e-7),
    "glum": Peer(
        "glum", glum, lambda p: _narrow(p) and p.loss != "multinomial" and not p.grouped, 1e-3
    ),
    "adelie float32, 10 steps": _adelie(
        lambda p: _large_dense(p) and _far(p), dtype=np.float32, steps=10
    ),
    "adelie float32": _adelie(_large_dense, dtype=np.float32),
    "adelie SNP, 10 steps": _adelie(lambda p: _snp(p) and _far(p), layout="snp", steps=10),
    "adelie SNP": _adelie(_snp, layout="snp"),
    "adelie, 10 steps": _adelie(_far, steps=10),
    # Its multinomial penalty is on groups of all classes, which is another problem.
    "adelie": _adelie(lambda p: p.loss != "multinomial"),
    "adelie one-hot": _adelie(lambda p: p.grouped, layout="codes"),
    "glmnet covariance": _glmnet(
        lambda p: p.loss == "lasso" and _narrow(p) and not p.is_libsvm, updates="covariance"
    ),
    "glmnet, 10 steps": _glmnet(_far, steps=10),
    "glmnet": _glmnet(lambda p: not p.grouped),
    "multicore LIBLINEAR": Peer(
        "liblinear-multicore", partial(liblinear, options=f"-m {CORES}"), _l1_logistic, 1e-3
    ),
    "LIBLINEAR": Peer("liblinear-official", liblinear, _l1_logistic, 1e-3),
    "celer": Peer(
        "celer", celer, lambda p: _lasso(p) or (_l1_logistic(p) and not p.intercept), 1e-3
    ),
    "skglm": Peer("skglm", skglm, _plain, 1e-4),
    "scikit-learn": _sklearn(sklearn_lasso, lambda p: _lasso(p) and not _tall_lasso(p)),
    "scikit-learn liblinear": _sklearn(
        sklearn_logistic, lambda p: _l1_logistic(p) and not p.path, solver="liblinear"
    ),
    "scikit-learn saga": _sklearn(
        sklearn_logistic,
        lambda p: p.loss in ("logistic", "multinomial") and not p.path,
        start=1e-2,
        solver="saga",
    ),
    "dask-glm": Peer(
        "dask-glm", dask_glm, lambda p: p.is_image and not (p.path or p.intercept), 1e-2
    ),
}
