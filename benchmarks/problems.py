"""The benchmark problems, and reading their files as a user of any other tool would.

This module imports only NumPy until a LIBSVM file is read, since the peers are timed through it.
"""

import gzip
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

PATH_LENGTH = 100


@dataclass(frozen=True)
class Problem:
    file: str
    loss: str
    l1: float = 0.0
    l2: float = 0.0
    l1_frac: float | None = None  # turned into `l1` before any solver runs
    intercept: bool = False
    positive: tuple[int, ...] = ()
    path: bool = False  # from `l1` down to a thousandth of it
    python_peers_only: bool = False

    @property
    def location(self) -> Path:
        if (
            "DEGAS_DATA" not in os.environ
            or not (Path(os.environ["DEGAS_DATA"]) / self.file).exists()
        ):
            raise SystemExit(
                f"$DEGAS_DATA/{self.file} is missing; docs/speed.md says where to get it"
            )
        return Path(os.environ["DEGAS_DATA"]) / self.file

    @property
    def labels(self) -> Path:
        return self.location.with_name("train-labels-idx1-ubyte.gz")

    @property
    def is_libsvm(self) -> bool:
        return self.file not in (FASHION.file, CIFAR.file) and not self.file.endswith(".npz")

    def penalties(self) -> np.ndarray:
        return self.l1 * np.geomspace(1, 1e-3, PATH_LENGTH) if self.path else np.array([self.l1])

    def flags(self) -> list[str]:
        """The same problem as options of `degas-zmq solve`."""
        flags = ["--data", self.location, "--problem", self.loss, "--l2", self.l2]
        if self.path:
            flags += ["--path", PATH_LENGTH]
        else:
            flags += ["--l1", self.l1] if self.l1_frac is None else ["--l1-frac", self.l1_frac]
        flags += ["--labels", self.labels] if self.file == FASHION.file else []
        flags += ["--target", "coarse"] if self.file == CIFAR.file else []
        flags += ["--positive", ",".join(map(str, self.positive))] if self.positive else []
        return [*map(str, flags), *([] if self.intercept else ["--no-intercept"])]

    def load(self, dtype: type = np.float64) -> tuple[np.ndarray, np.ndarray]:
        if self.is_libsvm:
            from sklearn.datasets import load_svmlight_file

            X, y = load_svmlight_file(str(self.location), dtype=dtype)
            X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
        elif self.file == FASHION.file:
            pixels = np.frombuffer(gzip.decompress(self.location.read_bytes()), np.uint8, offset=16)
            y = np.frombuffer(gzip.decompress(self.labels.read_bytes()), np.uint8, offset=8)
            X = np.divide(pixels.reshape(len(y), -1), 255, dtype=dtype)
        elif self.file == CIFAR.file:
            records = np.memmap(self.location, np.uint8, "r").reshape(-1, 3074)
            X, y = np.asarray(np.divide(records[:, 2:], 255, dtype=dtype)), records[:, 0]
        else:
            with np.load(self.location) as arrays:
                X, y = arrays["X"].astype(dtype), arrays["y"]
        if self.positive or self.loss == "logistic":
            y = np.where(np.isin(y, self.positive or y.max()), 1, -1)
        return X, y.astype(dtype)


FASHION = Problem(
    "fashion-mnist/train-images-idx3-ubyte.gz", "lasso", 1e-3, positive=(0, 1, 2, 3, 4)
)
CIFAR = Problem("cifar-100-binary/train.bin", "lasso", 1e-3, positive=tuple(range(10)))
NEWS = Problem("news20_tfidf.train.gz", "lasso", l1_frac=0.01)

TUNED_ON = {
    "cifar-logistic": replace(CIFAR, loss="logistic", l2=1e-4),
    "fashion-logistic": replace(FASHION, loss="logistic", l2=1e-4),
    "fashion-logistic-l1": replace(FASHION, loss="logistic"),
    "cifar-lasso": CIFAR,
    "fashion-lasso": FASHION,
    "news20-lasso": NEWS,
    "news20-lasso-large": replace(NEWS, l1_frac=0.001),
    "news20-logistic": replace(NEWS, loss="logistic"),
    "news20-elastic": replace(NEWS, loss="logistic", l1_frac=0.003, l2=1e-6, intercept=True),
    "fashion-path": replace(FASHION, l1_frac=1.0, path=True),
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
PROBLEMS = TUNED_ON | HELD_OUT
