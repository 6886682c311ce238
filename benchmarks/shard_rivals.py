"""dask-glm and Spark MLlib on a folder of Parquet parts. Run by shard_peers.py, in the peers' venv.

Each fits the L1 logistic model with an intercept in at most `iterations`, and saves it.
"""

import os
import sys
import warnings

import numpy as np


def dask_glm(folder, l1, iterations, solver):
    """Its estimators penalise the intercept, so its algorithms get a penalty that does not."""
    import dask
    import dask.array as da
    import dask.dataframe as dd
    from dask_glm import algorithms, families, regularizers

    class FreeIntercept(regularizers.L1):
        def proximal_operator(self, beta, t):
            return np.append(super().proximal_operator(beta[:-1], t), beta[-1])

    frame = dd.read_parquet(folder)
    table = frame.to_dask_array(
        lengths=[len(part) for part in dask.compute(*frame[["y"]].partitions)]
    )
    table = table.astype(np.float64).persist()
    ones = da.ones((table.shape[0], 1), chunks=(table.chunks[0], 1))
    X = da.hstack([table[:, :-1], ones]).rechunk({1: -1}).persist()
    y = table[:, -1].persist()
    del table
    exact = {"abstol": 0.0, "reltol": 0.0} if solver == "admm" else {"tol": 0.0}
    w = getattr(algorithms, solver)(
        X,
        y,
        regularizer=FreeIntercept(),
        lamduh=l1 * len(y),  # its loss is a sum
        family=families.Logistic,
        max_iter=iterations,
        **exact,
    )
    return w[:-1], w[-1]


def spark(folder, l1, iterations, _):
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.feature import VectorAssembler
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    builder = SparkSession.builder.master(f"local[{len(os.sched_getaffinity(0))}]")
    session = builder.config("spark.driver.memory", "14g").config("spark.ui.enabled", False)
    frame = session.getOrCreate().read.parquet(folder)
    features = VectorAssembler(inputCols=frame.columns[:-1], outputCol="features").transform(frame)
    options = {"regParam": l1, "elasticNetParam": 1.0, "standardization": False, "tol": 0.0}
    model = LogisticRegression(labelCol="y", maxIter=iterations, **options).fit(features)
    print(*model.summary.objectiveHistory, file=sys.stderr)
    return model.coefficients.toArray(), model.intercept


PEERS = {
    "Spark MLlib": (spark, None),
    "dask-glm, proximal_grad": (dask_glm, "proximal_grad"),
    "dask-glm, admm": (dask_glm, "admm"),
}


def main(peer, folder, l1, iterations, out):
    warnings.simplefilter("ignore")
    fit, solver = PEERS[peer]
    w, b = fit(folder, float(l1), int(iterations), solver)
    np.savez(out, w=w, b=b)


if __name__ == "__main__":
    main(*sys.argv[1:])
