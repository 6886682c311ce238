"""The rough scale of each column of numbers, from a sample of its rows.

It serves a note: a penalty treats all coefficients alike, so it spares the features of large scale.
"""

import numpy as np

from degas_zmq.data.batch import Batch
from degas_zmq.data.dataset import Csr
from degas_zmq.data.values.words import Levels

SAMPLED_ROWS = 256  # of each batch
MOST_COLUMNS = 2_000  # wider data is rarely a mix of units


class Spreads:
    def __init__(self) -> None:
        self.sums = np.zeros((3, 0))  # by column: the count, the mean, and the squares about that

    def add_rows(self, batch: Batch) -> None:
        """Sample a table or a dense matrix. Sparse data and pixels each have one unit."""
        features = batch.features
        rows = np.arange(0, batch.rows, -(-batch.rows // SAMPLED_ROWS))
        if batch.weights is not None:
            rows = rows[batch.weights[rows] > 0]
        if isinstance(features, list) and len(features) <= MOST_COLUMNS:
            nothing = np.full(len(rows), np.nan)
            sample = np.array([nothing if isinstance(c, Levels) else c[rows] for c in features])
        elif (
            isinstance(features, list | Csr)
            or features.shape[1] > MOST_COLUMNS
            or features.dtype == np.uint8
        ):
            return
        else:
            sample = features[rows].T
        values = sample.astype(np.float64)
        counts = np.count_nonzero(~np.isnan(values), axis=1)
        with np.errstate(all="ignore"):
            means = np.nansum(values, axis=1) / np.maximum(counts, 1)
            self.add(np.array([counts, means, np.nansum((values.T - means) ** 2, axis=0)]))

    def add(self, sums: np.ndarray) -> None:
        if not (sums.size and self.sums.size):
            self.sums = sums if sums.size else self.sums
            return
        counts = self.sums[0] + sums[0]
        share = sums[0] / np.maximum(counts, 1)
        with np.errstate(all="ignore"):
            shift = sums[1] - self.sums[1]
            squares = self.sums[2] + sums[2] + self.sums[0] * share * shift**2
            self.sums = np.array([counts, self.sums[1] + share * shift, squares])

    def deviations(self) -> list[float]:
        """Return each column's standard deviation, with 0 for one of levels.

        Single precision hides the order in which the shards were added.
        """
        with np.errstate(over="ignore"):
            exact = np.sqrt(self.sums[2] / np.maximum(self.sums[0], 1))
            values: list[float] = exact.astype(np.float32).tolist()
        return values
