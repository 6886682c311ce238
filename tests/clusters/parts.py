"""A problem in many Parquet parts."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.support import duality_gap, make_problem, result_of

L1 = 0.005
PARTS = 24


class Parts:
    def __init__(self, folder, rows=24_000):
        self.X, self.y = make_problem("logistic", rows, 12)
        self.folder = folder / "parts"
        self.folder.mkdir()
        for part in range(PARTS):
            self.write(part)
        self.config = folder / "parts.toml"
        self.config.write_text(f'data = "parts"\ntarget = "y"\nl1 = {L1}\nmethod = "rows"\n')

    def write(self, part, scale=1.0):
        rows = np.array_split(np.arange(len(self.y)), PARTS)[part]
        columns = {f"x{j}": scale * column for j, column in enumerate(self.X[rows].T)}
        path = self.folder / f"part-{part:02}.parquet"
        pq.write_table(pa.table({**columns, "y": self.y[rows]}), path)
        return path

    def check(self, run):
        """The model is certified anew, by code that is not the product's."""
        assert result_of(run)["status"] == "converged"
        with np.load(run / "model.npz") as model:
            w, b = model["coef"], model["intercept"]
        assert duality_gap("logistic", self.X, self.y, w, b, L1) <= 1.001e-6


def shards_in(scratch):
    """The sizes of the shards in a scratch folder, by number."""
    return {int(path.stem): path.stat().st_size for path in scratch.glob("*/*.shard")}
