"""The estimators beside scikit-learn's, at their defaults, on small data that is in memory.

python -m benchmarks.small_fits
"""

import statistics
import timeit
from dataclasses import replace
from functools import partial

from sklearn import linear_model
from sklearn.datasets import load_diabetes

import degas_zmq as dz
from benchmarks.problems import PROBLEMS

if __name__ == "__main__":
    leukemia = replace(PROBLEMS["leukemia-lasso"], loss="logistic").load()
    cases = {"LogisticRegression": leukemia, "LassoCV": load_diabetes(return_X_y=True)}
    for name, (X, y) in cases.items():
        fits = [partial(getattr(library, name)().fit, X, y) for library in (dz, linear_model)]
        ours, theirs = (statistics.median(timeit.repeat(fit, number=1, repeat=5)) for fit in fits)
        print(f"{name} on {X.shape}: ours {ours:.2f} s, scikit-learn {theirs:.2f} s")
