"""The small data sets that come with scikit-learn, as `builtin:NAME`."""

from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.values.arrays import as_matrix
from degas_zmq.errors import InputError

PREFIX = "builtin:"
NAMES = ("breast_cancer", "diabetes", "digits", "iris", "wine")


def is_named(options: ReadOptions) -> bool:
    return len(options.sources) == 1 and options.sources[0].startswith(PREFIX)


def read(data: str) -> Dataset:
    name = data.removeprefix(PREFIX).replace("-", "_")
    if name not in NAMES:
        raise InputError(f"there is no data set {data!r}; choose from {', '.join(NAMES)}")
    import sklearn.datasets

    bunch = getattr(sklearn.datasets, f"load_{name}")()
    names = [str(feature) for feature in bunch.feature_names]
    schema = Schema(width=len(names), header=names)
    return Dataset(as_matrix(bunch.data), bunch.target, schema, feature_names=names)
