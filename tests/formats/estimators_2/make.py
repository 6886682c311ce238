"""The fits whose files are in this folder. Running it with a release on PYTHONPATH writes them."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd

import degas_zmq as dz

HERE = Path(__file__).parent
ROWS = np.arange(40)
X = np.column_stack([ROWS % 7, ROWS * 5 % 11, ROWS * 3 % 4]) / 4
Y = X @ [1, -1, 0.5] + ROWS * 7 % 5 / 2
LABELS = np.array(["low", "middle", "high"])[(Y > 0).astype(int) + (Y > 1)]
WEIGHTS = 1 + ROWS % 3 / 2
FRAME = pd.DataFrame({"x": X[:, 0], "town": np.array(["a", "b", "c"])[ROWS % 3]})
DIGITS = pd.DataFrame({"x": X[:, 0], "code": pd.Categorical(np.array(["01", "10"])[ROWS % 2])})
FITS = {
    "lasso": (dz.Lasso(0.05), X, Y),
    "frame": (dz.GLMCV(alphas=2, cv=2, feature_groups="columns"), FRAME, Y, WEIGHTS),
    "classes": (dz.LogisticRegressionCV(Cs=2, cv=2, class_weight="balanced"), X, LABELS, WEIGHTS),
    "softmax": (dz.LogisticRegression(multi_class="multinomial"), FRAME, LABELS, 2.0),
    "dask": (
        dz.LogisticRegressionCV(Cs=2, cv=2, class_weight="balanced"),
        da.from_array(X, 15),
        LABELS,
    ),
}

if __name__ == "__main__":
    for name, (model, *data) in FITS.items():
        model.set_params(checkpoint=HERE / name).fit(*data)
    (HERE / "digits.pickle").write_bytes(pickle.dumps(dz.Lasso(0.01).fit(DIGITS, Y)))
