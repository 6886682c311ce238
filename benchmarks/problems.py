"""The benchmark problems, and reading their files as a user of any other tool would.

This module imports only NumPy until a file needs more, since the peers are timed through it.
"""

import gzip
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Data:
    """Samples in the layout that their file has."""

    X: Any  # an array, a CSR matrix, or a pandas frame of numbers and categories
    y: np.ndarray  # ±1 if logistic, and from 0 if multinomial
    offset: np.ndarray | None = None
    unit: float = 1.0  # a feature is its stored value times this

    @property
    def is_table(self) -> bool:
        return hasattr(self.X, "columns")

    def levels(self) -> dict[str, Any]:
        """A table's columns in order, each with its levels, or None for numbers."""
        return {name: getattr(kind, "categories", None) for name, kind in self.X.dtypes.items()}

    def widths(self) -> np.ndarray:
        """The number of features that each column becomes."""
        if not self.is_table:
            return np.ones(self.X.shape[1], int)
        return np.array([1 if found is None else len(found) for found in self.levels().values()])

    def names(self) -> list[str]:
        """Of a table's features, in the order that every solver's coefficients are given in."""
        return [
            name if found is None else f"{name}={level}"
            for name, found in self.levels().items()
            for level in ([None] if found is None else found)
        ]

    def matrix(self, dtype: type = np.float64, order: str = "C") -> Any:
        """Floats. A table becomes a one-hot sparse matrix; if sparse, order "F" means CSC."""
        if isinstance(self.X, np.ndarray):
            X = self.X.astype(dtype, order=order, copy=self.unit != 1)
            return X if self.unit == 1 else np.multiply(X, dtype(self.unit), out=X)
        X = self._one_hot(dtype) if self.is_table else self.X.astype(dtype, copy=False)
        return X.tocsc() if order == "F" else X

    def _one_hot(self, dtype: type) -> Any:
        from scipy.sparse import csr_matrix

        rows, columns = self.X.shape
        ends = np.cumsum(self.widths())
        indices = np.tile((ends - self.widths()).astype(np.int32), (rows, 1))
        values = np.ones((rows, columns), dtype)
        for k, (name, found) in enumerate(self.levels().items()):
            if found is None:
                values[:, k] = self.X[name]
            else:
                indices[:, k] += self.X[name].cat.codes.to_numpy()
        starts = np.arange(rows + 1, dtype=np.int32) * columns
        return csr_matrix((values.ravel(), indices.ravel(), starts), (rows, ends[-1]))


@dataclass(frozen=True)
class Problem:
    file: str
    loss: str
    l1: float = 0.0  # of a path, the first
    l2: float = 0.0
    l1_frac: float | None = None  # turned into `l1` before any solver runs
    intercept: bool = False
    positive: tuple[int, ...] = ()
    path: int = 0  # penalties, from `l1` down to `path_ratio` times it
    path_ratio: float = 0.01
    folds: int = 0  # sample i is held out of fold i mod `folds`
    grouped: bool = False  # a group Lasso on each column's levels
    python_peers_only: bool = False
    # Of a table:
    target: str = "y"
    exposure: str | None = None
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()  # columns of integers that stand for levels

    @property
    def location(self) -> Path:
        """A generated file is made on first use."""
        location = data_folder() / self.file
        if not location.exists():
            from benchmarks.generated import RECIPES

            if self.file not in RECIPES:
                raise SystemExit(f"{location} is missing; docs/speed.md says where to get it")
            RECIPES[self.file](location)
        return location

    @property
    def labels(self) -> Path:
        return self.location.with_name("train-labels-idx1-ubyte.gz")

    @property
    def is_table(self) -> bool:
        return self.file.endswith(".parquet")

    @property
    def is_image(self) -> bool:
        return self.file in (FASHION.file, CIFAR.file)

    @property
    def is_libsvm(self) -> bool:
        return not (self.is_image or self.is_table or self.file.endswith(".npz"))

    def shares(self) -> np.ndarray:
        return np.geomspace(1, self.path_ratio, self.path) if self.path else np.ones(1)

    def penalties(self) -> np.ndarray:
        return self.l1 * self.shares()

    def training_rows(self, samples: int) -> list[np.ndarray]:
        """A mask for the whole data, and then one for each fold."""
        numbers = np.arange(samples) % max(self.folds, 1)
        return [numbers != fold for fold in range(-1, self.folds)]

    def splits(self, samples: int) -> list[tuple[np.ndarray, np.ndarray]]:
        masks = self.training_rows(samples)[1:]
        return [(np.flatnonzero(mask), np.flatnonzero(~mask)) for mask in masks]

    def flags(self) -> list[str]:
        """The same problem as options of `degas-zmq solve`, which deals its own folds."""
        flags = ["--data", self.location, "--problem", self.loss, "--l2", self.l2]
        if self.path:
            flags += ["--path", self.path, "--path-ratio", self.path_ratio]
        else:
            flags += ["--l1", self.l1] if self.l1_frac is None else ["--l1-frac", self.l1_frac]
        flags += ["--cv", self.folds] if self.folds else []
        flags += ["--feature-groups", "columns"] if self.grouped else []
        flags += ["--labels", self.labels] if self.file == FASHION.file else []
        flags += ["--target", "coarse"] if self.file == CIFAR.file else []
        flags += ["--target", self.target, "--max-levels", 5_000_000] if self.is_table else []
        flags += ["--exposure", self.exposure] if self.exposure else []
        for name in "positive", "drop", "categorical":
            if values := getattr(self, name):
                flags += [f"--{name}", ",".join(map(str, values))]
        return [*map(str, flags), *([] if self.intercept else ["--no-intercept"])]

    def read(self) -> Data:
        offset = None
        if self.is_table:
            X, y, offset = self._read_table()
        elif self.is_libsvm:
            X, y = _read_libsvm(self.location)
        elif self.file == FASHION.file:
            pixels = np.frombuffer(gzip.decompress(self.location.read_bytes()), np.uint8, offset=16)
            y = np.frombuffer(gzip.decompress(self.labels.read_bytes()), np.uint8, offset=8)
            X = pixels.reshape(len(y), -1)
        elif self.file == CIFAR.file:
            records = np.asarray(np.memmap(self.location, np.uint8, "r")).reshape(-1, 3074)
            X, y = records[:, 2:], records[:, 0]
        else:
            with np.load(self.location) as arrays:
                X, y = arrays["X"], arrays["y"]
        if self.positive or self.loss == "logistic":
            y = np.where(np.isin(y, self.positive or y.max()), 1, -1)
        return Data(X, y.astype(np.float64), offset, 1 / 255 if self.is_image else 1.0)

    def _read_table(self) -> tuple[Any, np.ndarray, np.ndarray | None]:
        import pyarrow.parquet as pq

        schema = pq.ParquetDataset(self.location).schema
        text = [field.name for field in schema if "string" in str(field.type)]
        X = pq.read_table(self.location, read_dictionary=text).to_pandas()
        X = X.drop(columns=list(self.drop))
        for name in text:
            X[name] = X[name].cat.reorder_categories(sorted(X[name].cat.categories))
        for name in self.categorical:
            X[name] = X[name].astype("category")
        offset = np.log(X.pop(self.exposure).to_numpy()) if self.exposure else None
        return X, X.pop(self.target).to_numpy(), offset


def data_folder() -> Path:
    if "DEGAS_DATA" not in os.environ:
        raise SystemExit("set DEGAS_DATA to the folder of the data; docs/speed.md lists its files")
    return Path(os.environ["DEGAS_DATA"])


def _read_libsvm(location: Path) -> tuple[Any, np.ndarray]:
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(str(location))
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X, y


def path_of(problem: Problem, **changes: Any) -> Problem:
    return replace(problem, **{"l1_frac": 1.0, "path": 100} | changes)


FASHION = Problem(
    "fashion-mnist/train-images-idx3-ubyte.gz", "lasso", 1e-3, positive=(0, 1, 2, 3, 4)
)
CIFAR = Problem("cifar-100-binary/train.bin", "lasso", 1e-3, positive=tuple(range(10)))
NEWS = Problem("news20_tfidf.train.gz", "lasso", l1_frac=0.01)
GENOTYPES = Problem("genotypes.npz", "lasso", l1_frac=0.05, intercept=True)
MOTOR = Problem(
    "beMTPL97.parquet",
    "poisson",
    2e-5,
    intercept=True,
    target="nclaims",
    exposure="expo",
    drop=("amount",),
    categorical=("postcode",),
)


def coded(count: int) -> tuple[str, ...]:
    return tuple(f"c{column}" for column in range(count))


CLICKS = Problem(
    "clicks-2m.parquet",
    "logistic",
    l1_frac=0.001,
    intercept=True,
    categorical=coded(20),
)
IDS = Problem(
    "ids-5m.parquet", "logistic", 1e-5, intercept=True, drop=("count",), categorical=coded(26)
)
CROSSED = replace(IDS, file="crossed-2m.parquet", drop=())
NESTED = replace(IDS, file="nested-2m.parquet", categorical=coded(15))

TUNED_ON = {
    "genotypes-lasso": GENOTYPES,
    "genotypes-path": path_of(GENOTYPES, path_ratio=0.1),
    "news20-logistic-path": path_of(NEWS, loss="logistic"),
    "news20-lasso-path": path_of(NEWS),
    "fashion-logistic-path": path_of(FASHION, loss="logistic"),
    "fashion-lasso-path": path_of(FASHION, path_ratio=1e-3),
    "flights": Problem("flights-late.parquet", "logistic", 1e-3, intercept=True),
    "motor-poisson": MOTOR,
    "motor-cv": path_of(MOTOR, folds=5),
    "motor-groups": path_of(MOTOR, grouped=True),
    "fashion-multinomial": replace(FASHION, loss="multinomial", positive=(), intercept=True),
    "clicks": CLICKS,
    "diabetes-cv": path_of(
        Problem("diabetes.npz", "lasso", intercept=True), path_ratio=1e-3, folds=5
    ),
    "cifar-logistic": replace(CIFAR, loss="logistic", l2=1e-4),
    "fashion-logistic": replace(FASHION, loss="logistic", l2=1e-4),
    "fashion-logistic-l1": replace(FASHION, loss="logistic"),
    "cifar-lasso": CIFAR,
    "fashion-lasso": FASHION,
    "news20-lasso": NEWS,
    "news20-lasso-large": replace(NEWS, l1_frac=0.001),
    "news20-logistic": replace(NEWS, loss="logistic"),
    "news20-elastic": replace(NEWS, loss="logistic", l1_frac=0.003, l2=1e-6, intercept=True),
    "heart": Problem("heart_scale", "logistic", 0.01, intercept=True, python_peers_only=True),
}
# Other labels, penalties and data, which played no part in choosing any default.
HELD_OUT = {
    "fashion-shirts": replace(FASHION, loss="logistic", l1=3e-4, positive=(6,), intercept=True),
    "cifar-vehicles": replace(CIFAR, l1=3e-4, positive=(18, 19), intercept=True),
    "fashion-footwear": replace(FASHION, l1=3e-3, positive=(5, 7, 9), intercept=True),
    "rcv1-logistic": Problem("rcv1_small.train.gz", "logistic", l1_frac=0.03, intercept=True),
    "rcv1-lasso": Problem("rcv1_small.train.gz", "lasso", l1_frac=0.01, intercept=True),
    "leukemia-lasso": Problem("leukemia_golub.npz", "lasso", l1_frac=0.01, intercept=True),
}
# Tables with very many levels, on which a peer takes minutes. The last was held out.
LEVELS = {
    "ids": IDS,
    "ids-small-l1": replace(IDS, l1=1e-6),
    "ids-ridge": replace(IDS, l1=0.0, l2=1e-6),
    "ids-poisson": replace(IDS, loss="poisson", target="count", drop=("y",)),
    "ids-path": path_of(IDS, path=20, path_ratio=1e-3),
    "crossed": CROSSED,
    "crossed-ridge": replace(CROSSED, l1=0.0, l2=1e-6),
    "nested": NESTED,
    "nested-ridge": replace(NESTED, l1=0.0, l2=1e-6),
    "ids-steep": replace(IDS, file="ids-steep.parquet", l1=2e-6, l2=1e-6, categorical=coded(12)),
}
PROBLEMS = TUNED_ON | HELD_OUT | LEVELS
