"""Writes one sample of everything that the installed release stores, and what it makes of each.

    python tests/formats/make_samples.py tests/formats/samples/N

It uses the public interface alone, so PYTHONPATH may name a built checkout of any release. Text
files get a placeholder for each folder of this machine, which the tests fill in again.
"""

import csv
import json
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
import zipfile
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import dump_svmlight_file

import degas_zmq

COMMAND = [sys.executable, "-m", "degas_zmq"]
OWN_FOLDER = "/SAMPLES"
SCRIPTS_FOLDER = "/SCRIPTS"  # where `degas-zmq` is installed
ROWS = 60

LASSO = "--data data/values.csv --target y --problem lasso"
CLASSES = "--data data/classes.csv --target kind"
OPERATOR = "--operator halving:make"
FINISHED = {
    "single": f"{LASSO} --l1 0.05 --l2 0.01",
    "multiclass": f"{CLASSES} --class-weight balanced --l1 0.02",
    "path": f"{LASSO} --path 6",
    "cv": f"{LASSO} --path 6 --cv 3",
    "table": "--data data/table.csv --target outcome --missing fill --drop id "
    "--standardize --l1 0.02",
    "libsvm": "--data data/sparse.svm --problem logistic --l1 0.01",
    "operator": OPERATOR,
}
# The options, the workers, and the signal that comes half-way. A checkpoint of `rows` holds its
# last finished stage, so its penalty is one at which the first stage is short.
UNFINISHED = {
    "rows": (f"{CLASSES} --positive high --l1 0.002 --method rows --blocks 3", 0, signal.SIGTERM),
    "bcd": (f"{LASSO} --l1 0.05 --method bcd --blocks 3", 0, signal.SIGTERM),
    "admm": (f"{LASSO} --l1 0.05 --method admm --blocks 3", 0, signal.SIGTERM),
    "half-cv": (f"{LASSO} --path 6 --cv 3 --method columns --blocks 2", 0, signal.SIGTERM),
    "half-operator": (OPERATOR, 0, signal.SIGTERM),
    "killed": (f"{LASSO} --l1 0.05 --method bcd --blocks 3", 1, signal.SIGKILL),
}
PADDED_SECONDS = 12  # a run to be stopped lasts about this long, so its status shows half-way
ESTIMATORS = {
    "Lasso": {"alpha": 0.05},
    "ElasticNet": {"alpha": 0.05, "l1_ratio": 0.5, "standardize": True},
    "LassoCV": {"alphas": 5, "cv": 3},
    "ElasticNetCV": {"alphas": 5, "cv": 3, "l1_ratio": [0.5, 0.9]},
    "LogisticRegression": {"C": 0.5, "class_weight": "balanced"},
    "LogisticRegressionCV": {"Cs": 3, "cv": 3},
}
# What the second release added. An estimator is named by its class, up to any hyphen.
if hasattr(degas_zmq, "GLM"):
    FINISHED["poisson"] = (
        "--data data/policies.csv --target claims --problem poisson --exposure years "
        "--feature-groups columns --l1 0.02"
    )
    ESTIMATORS |= {
        "GLM": {"family": "tweedie", "power": 1.3, "alpha": 0.02},
        "GLMCV": {"family": "poisson", "alphas": 5, "cv": 3},
        "LogisticRegression-multinomial": {"C": 0.5, "multi_class": "multinomial"},
        "ElasticNet-text": {"alpha": 0.05, "l1_ratio": 0.5},
    }
ESTIMATOR_DATA = {  # any other is fitted to values.csv
    "LogisticRegression": "data/classes.csv",
    "LogisticRegressionCV": "data/classes.csv",
    "LogisticRegression-multinomial": "data/classes.csv",
    "GLM": "data/counts.csv",
    "GLMCV": "data/counts.csv",
    "ElasticNet-text": "data/policies.csv",
}
RUN_CONFIG = 'data = "data/values.csv"\ntarget = "y"\nproblem = "lasso"\nl1 = 0.05\n'
GRID_CONFIG = (
    f'{RUN_CONFIG}method = "bcd"\nblocks = 3\nworkers = 1\ntol = 1e-3\n\n'
    '[grid]\nalgorithm = ["degas", "sync"]\n'
)
HALVING = '''"""T(x) = (x + target) / 2, whose fixed point is the target."""

import numpy as np

import degas_zmq


class Halving(degas_zmq.Operator):
    def apply(self, i, x):
        block = self.blocks[i]
        return (x[block] + np.arange(6.0)[block]) / 2


def make():
    return Halving(np.zeros(6), 3)
'''


def degas(line):
    """Standard output."""
    return subprocess.check_output([*COMMAND, *line.split()], text=True)


def write_inputs():
    random = np.random.default_rng(0)
    X = (random.normal(size=(ROWS, 6)) + 0.7 * random.normal(size=(ROWS, 1))).round(2)
    y = (X @ [1.5, 0, -1, 0, 0.5, 0] + 0.7 + random.normal(size=ROWS)).round(2)
    features = pd.DataFrame(X, columns=list("abcdef"))
    Path("data").mkdir()
    features.assign(y=y).to_csv("data/values.csv", index=False)
    kinds = np.array(["low", "middle", "high"])[np.digitize(y, [0, 1.5])]
    features.assign(kind=kinds).to_csv("data/classes.csv", index=False)

    colours = random.choice(["red", "green", "blå"], ROWS)
    table = features[["a", "c"]].assign(colour=colours)
    table = table.mask(random.random(table.shape) < 0.1)
    table["id"] = range(ROWS)
    table["outcome"] = np.where(y + 2 * (colours == "red") > 1.3, "yes", "no")
    table.to_csv("data/table.csv", index=False)

    sparse = np.hstack([X, random.normal(size=(ROWS, 34)).round(2)])
    sparse[:, 3:] *= random.random((ROWS, 37)) < 0.08
    dump_svmlight_file(sparse, np.where(y > 0.7, 1, -1), "data/sparse.svm", zero_based=False)

    years = random.uniform(0.5, 3, ROWS).round(2)
    claims = random.poisson(years * np.exp(0.4 * X[:, 0] + 0.8 * (colours == "red")))
    features.assign(claims=claims).to_csv("data/counts.csv", index=False)
    policies = features[["a", "c"]].assign(colour=colours, years=years, claims=claims)
    policies.to_csv("data/policies.csv", index=False)

    Path("halving.py").write_text(HALVING)
    Path("run.toml").write_text(RUN_CONFIG)
    Path("grid.toml").write_text(GRID_CONFIG)


def predictions(run, options, more=""):
    """The command's flags and the columns that it prints, or nothing for an operator."""
    if options == OPERATOR:
        return []
    flags = f"--data {options.split()[1]} {more}"
    with np.load(f"{run}/model.npz") as model:
        if model["problem"] == "logistic":
            flags += " --probabilities --values"
    header, *rows = csv.reader(degas(f"predict {run} {flags}").splitlines())
    columns = {name: [row[k] for row in rows] for k, name in enumerate(header)}
    return [{"flags": flags.split(), "columns": columns}]


def outcome(run):
    """What a converged run found."""
    result = json.loads(Path(run, "result.json").read_text())
    assert result["status"] == "converged"
    with np.load(f"{run}/model.npz") as model:
        found = {"coef": model["coef"].tolist()}
    return found | {key: result[key] for key in ("objective", "l1", "path_index", "cv_error")}


def finished_run(name, options):
    run = f"runs/{name}"
    degas(f"solve {options} --workers 0 --out {run}")
    predicted = predictions(run, options)
    if "--path" in options:
        predicted += predictions(run, options, "--path-index 2")
    return {"predictions": predicted, "outcome": outcome(run)}


def updates_so_far(run):
    with suppress(FileNotFoundError):
        return json.loads(Path(run, "status.json").read_text())["updates"]
    return 0


def unfinished_run(name, options, workers, number):
    run, spare = f"runs/{name}", "spare"
    whole = json.loads(degas(f"solve {options} --workers 0 --out {spare} --json"))
    tasks = sum(worker["tasks"] for worker in whole["workers"])
    shutil.rmtree(spare)
    slowly = f"--task-seconds {PADDED_SECONDS / tasks:.3f} --checkpoint-seconds 0.2"
    line = f"solve {options} {slowly} --workers {workers} --out {run}"
    with subprocess.Popen([*COMMAND, *line.split()]) as master:
        while updates_so_far(run) < whole["updates"] / 2 and master.poll() is None:
            time.sleep(0.02)
        master.send_signal(number)
    assert master.returncode in (128 + number, -number)

    with np.load(f"{run}/checkpoint.npz") as checkpoint:
        saved_updates = int(checkpoint["updates"])
    predicted = [] if number == signal.SIGKILL else predictions(run, options)
    shutil.copytree(run, spare)
    degas(f"solve --resume --out {spare} --workers 0")
    found = outcome(spare)
    shutil.rmtree(spare)
    return {"predictions": predicted, "outcome": found, "saved_updates": saved_updates}


def pickled_estimator(name, parameters):
    kind = name.partition("-")[0]
    classifier = kind.startswith("Logistic")
    data = ESTIMATOR_DATA.get(name, "data/values.csv")
    frame = pd.read_csv(data)
    X, y = frame.iloc[:, :-1], frame.iloc[:, -1]
    estimator = getattr(degas_zmq, kind)(**parameters).fit(X, y)
    Path(f"estimators/{name}.pickle").write_bytes(pickle.dumps(estimator))
    methods = ["predict", "predict_proba", "decision_function"] if classifier else ["predict"]
    fitted = {key: value for key, value in vars(estimator).items() if key.endswith("_")}
    return {
        "data": data,
        "parameters": estimator.get_params(),
        "methods": {method: getattr(estimator, method)(X).tolist() for method in methods},
        "attributes": {key: np.asarray(value).tolist() for key, value in fitted.items()},
    }


def write_jobs():
    jobs = {
        "zmq": "run.toml --tasks 3",
        "mpi": "run.toml --tasks 3 --transport mpi",
        "grid": "grid.toml --tasks 2 --jobs 1",
    }
    for name, options in jobs.items():
        script = degas(f"submit {options} --out job-{name} --dry-run")
        Path(f"jobs/{name}.sh").write_text(script)


def write_samples():
    write_inputs()
    for name in "runs", "estimators", "jobs":
        Path(name).mkdir()
    degas("experiment grid.toml --out experiment")
    write_jobs()
    runs = {name: finished_run(name, options) for name, options in FINISHED.items()}
    runs |= {name: unfinished_run(name, *how) for name, how in UNFINISHED.items()}
    estimators = {name: pickled_estimator(name, given) for name, given in ESTIMATORS.items()}
    Path("expected.json").write_text(json.dumps({"runs": runs, "estimators": estimators}) + "\n")


def contents(file):
    """All the bytes that a file holds, those of an archive's members included."""
    if file.suffix != ".npz":
        return file.read_bytes()
    with zipfile.ZipFile(file) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def remove_this_machine(folder):
    placeholders = {str(folder): OWN_FOLDER, sysconfig.get_path("scripts"): SCRIPTS_FOLDER}
    package = Path(degas_zmq.__file__).parents[1]
    telling = [*placeholders, sys.prefix, str(package), f'"{socket.gethostname()}"']
    for file in filter(Path.is_file, folder.rglob("*")):
        if file.suffix not in (".npz", ".pickle"):
            for real, placeholder in placeholders.items():
                file.write_bytes(file.read_bytes().replace(real.encode(), placeholder.encode()))
        held = contents(file)
        for text in telling:
            for encoding in "utf-8", "utf-32-le":  # the second is NumPy's
                assert text.encode(encoding) not in held, f"{file} holds {text}"


def main(destination):
    if (destination / "expected.json").exists():
        sys.exit(f"{destination} holds samples, which are never replaced; give a new folder")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        os.environ.update(SLURMD_NODENAME="node1", TMPDIR=str(folder), PYTHONDONTWRITEBYTECODE="1")
        with chdir(folder):
            write_samples()
        remove_this_machine(folder)
        shutil.copytree(folder, destination, dirs_exist_ok=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
