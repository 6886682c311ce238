"""Large generated data sets, as folders of Parquet parts. Each part depends on its number alone.

    python -m benchmarks.generated dense FOLDER --gigabytes 2
    python -m benchmarks.generated clicks FOLDER --rows 100e6

The target is the column `y`, of 0 and 1. `RECIPES` makes the files of benchmarks/problems.py that
are generated, or derived from another.
"""

import argparse
import math
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

CORRELATION = 0.7  # between neighbouring dense features
ACTIVE = 0.6  # the share of the dense features that matter
PART_BYTES = 100e6
GROUP_ROWS = 1 << 17

LEVELS = np.geomspace(4, 50_000, 20).round().astype(int)
TIED = (3, 7, 11, 14, 16, 18)  # columns that mostly follow the user
USERS = 200_000
LOYALTY = 0.8  # how often they do
ZIPF = 1.1
DRIFT = 0.5  # how far the frequent levels' ranks move over all the rows, as a share of their rank
CLICK_ROWS = 1_000_000  # in a part

ID_COLUMNS = 26
CROSSES = ((0, 9), (2, 11), (4, 7), (5, 12), (7, 10), (1, 15))  # of the clicks' columns
BRANCHING = 30  # children for each level of a nested column

LINKAGE = 0.9  # the correlation between a strand's neighbours, before they are cut to 0 or 1


def dense_part(number: int, rows: int, features: int) -> pa.Table:
    """Gaussian float32 features along an autoregressive sequence, and a logistic target."""
    truth = np.random.default_rng(features)
    w = truth.choice([-1, 1], features) * truth.uniform(0.5, 1.5, features)
    w *= 2.5 / math.sqrt(features) * (truth.permutation(features) < ACTIVE * features)
    random = np.random.default_rng([1, number])
    X = random.standard_normal((features, rows), np.float32)
    for j in range(1, features):
        X[j] *= np.float32(math.sqrt(1 - CORRELATION**2))
        X[j] += np.float32(CORRELATION) * X[j - 1]
    y = np.einsum("j,ji", w.astype(np.float32), X) + random.logistic(size=rows) > 0.3
    return pa.table({**{f"x{j}": X[j] for j in range(features)}, "y": y.astype(np.int8)})


def zipf(random: np.random.Generator, levels: int, rows: int) -> np.ndarray:
    """Ranks from 0, by inverting the continuous law."""
    power = 1 - ZIPF
    ranks = (1 + random.random(rows, np.float32) * ((levels + 1) ** power - 1)) ** (1 / power)
    return np.minimum(ranks.astype(np.int32) - 1, levels - 1).clip(0)


@cache
def click_truth() -> tuple[list[np.ndarray], dict[int, np.ndarray]]:
    """Each level's effect, and each user's usual level in the tied columns."""
    random = np.random.default_rng(0)
    effects = [0.6 * random.normal(size=n) * (random.random(n) < 0.5) for n in LEVELS]
    return effects, {column: zipf(random, LEVELS[column], USERS) for column in TIED}


def clicks_part(number: int, rows: int, parts: int) -> pa.Table:
    """Twenty categorical columns of integers, which drift from the first part to the last."""
    effects, usual = click_truth()
    random = np.random.default_rng([2, number])
    time = (number + np.arange(rows, dtype=np.float32) / rows) / parts
    user = zipf(random, USERS, rows)
    columns, u = {}, np.zeros(rows)
    for column, levels in enumerate(LEVELS):
        codes = zipf(random, levels, rows)
        if column in TIED:
            codes = np.where(random.random(rows, np.float32) < LOYALTY, usual[column][user], codes)
        elif column % 2:
            codes = (codes + (codes * DRIFT * time).astype(np.int32)) % levels
        columns[f"c{column}"] = codes.astype(np.int32)
        u += effects[column][codes]
    u += random.logistic(size=rows)
    return pa.table({**columns, "y": (u > np.quantile(u, 0.75)).astype(np.int8)})


CLICK_FLAGS = [
    *("--categorical", ",".join(f"c{column}" for column in range(len(LEVELS)))),
    *("--max-levels", str(LEVELS.max())),
]


@cache
def level_effects(column: int, levels: int) -> np.ndarray:
    """Half the levels have an effect on the log-odds."""
    random = np.random.default_rng([6, column])
    return 0.5 * random.normal(size=levels) * (random.random(levels) < 0.5)


def ranked(random: np.random.Generator, levels: int, rows: int, power: float = 1.0) -> np.ndarray:
    """Ranks from 0, whose frequency falls as one over the rank to that power."""
    bounds = np.cumsum(np.arange(1, levels + 1) ** -float(power))
    return np.searchsorted(bounds, random.random(rows) * bounds[-1]).astype(np.int32)


def with_targets(random: np.random.Generator, columns: list[tuple[np.ndarray, int]]) -> pa.Table:
    """`columns` has the codes and the number of levels of each. `count` is a second target."""
    u = sum(level_effects(k, levels)[codes] for k, (codes, levels) in enumerate(columns))
    u -= u.mean() + 1
    targets = {
        "y": (u + random.logistic(size=len(u)) > 0).astype(np.int8),
        "count": random.poisson(np.exp(u / 2)).astype(np.int32),
    }
    return pa.table({f"c{k}": codes for k, (codes, _) in enumerate(columns)} | targets)


def ids_part(
    number: int, rows: int, widest: int = 1_500_000, columns: int = ID_COLUMNS, power: float = 1.0
) -> pa.Table:
    """Independent columns, whose numbers of levels rise geometrically from 3 to `widest`."""
    random = np.random.default_rng([7, number])
    sizes = np.geomspace(3, widest, columns).round().astype(int).tolist()
    return with_targets(random, [(ranked(random, size, rows, power), size) for size in sizes])


def nested_part(number: int, rows: int) -> pa.Table:
    """Three hierarchies, each of three columns, beside six independent columns."""
    random = np.random.default_rng([8, number])
    columns = [(ranked(random, size, rows), size) for size in (3, 10, 50, 300, 2_000, 20_000)]
    for levels in 10, 50, 300:
        codes = ranked(random, levels, rows)
        columns.append((codes, levels))
        for _ in range(2):
            codes = codes * BRANCHING + ranked(random, BRANCHING, rows)
            levels *= BRANCHING
            columns.append((codes, levels))
    return with_targets(random, columns)


def crossed_part(number: int, rows: int, parts: int) -> pa.Table:
    """The clicks, with a column for each of `CROSSES`."""
    table = clicks_part(number, rows, parts)
    for k, (first, second) in enumerate(CROSSES, len(LEVELS)):
        codes = table[f"c{first}"].to_numpy() * LEVELS[second] + table[f"c{second}"].to_numpy()
        table = table.append_column(f"c{k}", pa.array(codes.astype(np.int32)))
    return table


def write_levels(folder: Path, make, rows: int) -> Path:
    """`make` is one of the three above, with its further arguments bound."""
    parts = math.ceil(rows / CLICK_ROWS)
    return _write(folder, partial(make, rows=rows // parts), parts, 60 * rows)


def write_dense(folder: Path, rows: int, features: int = 200, parts: int | None = None) -> Path:
    parts = parts or math.ceil(4 * rows * features / PART_BYTES)
    make = partial(dense_part, rows=rows // parts, features=features)
    return _write(
        folder, make, parts, 4 * rows * features, compression="none", use_dictionary=False
    )


def write_clicks(folder: Path, rows: int, parts: int | None = None) -> Path:
    parts = parts or math.ceil(rows / CLICK_ROWS)
    return _write(folder, partial(clicks_part, rows=rows // parts, parts=parts), parts, 30 * rows)


def _write(folder: Path, make, parts: int, size: int, **options) -> Path:
    """A folder that is there already is kept."""
    if not folder.exists():
        partial_folder = folder.with_name(f".{folder.name}")
        partial_folder.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(partial_folder).free < 2.2 * size:  # for the shards too
            raise SystemExit(f"{folder} and its shards need {2.2 * size / 1e9:.0f} GB of disk")
        with ProcessPoolExecutor() as pool:
            list(pool.map(partial(_write_part, partial_folder, make, options), range(parts)))
        partial_folder.rename(folder)
    return folder


def _write_part(folder: Path, make, options: dict, number: int) -> None:
    path = folder / f"part-{number:05}.parquet"
    pq.write_table(make(number), path, row_group_size=GROUP_ROWS, **options)


def autoregressive(random, rows: int, features: int, correlation: float):
    """Each feature in turn: unit Gaussians, with that correlation to the one before."""
    feature = random.standard_normal(rows, np.float32)
    for _ in range(features):
        yield feature
        fresh = random.standard_normal(rows, np.float32)
        feature = correlation * feature + math.sqrt(1 - correlation**2) * fresh


def genotypes(rows: int = 5000, features: int = 50_000, seed: int = 0):
    """Sums of two strands, as int8. One feature in 100 matters; they explain half the variance."""
    random = np.random.default_rng([3, seed])
    cuts = map(NormalDist().inv_cdf, random.uniform(0.05, 0.5, features))
    X = np.empty((features, rows), np.int8)
    strands = autoregressive(random, 2 * rows, features, LINKAGE)
    for feature, strand, cut in zip(X, strands, cuts, strict=True):
        np.add(strand[:rows] < cut, strand[rows:] < cut, out=feature, dtype=np.int8)
    causes = random.choice(features, features // 100, replace=False)
    signal = random.normal(size=len(causes)) @ X[causes]
    return np.ascontiguousarray(X.T), signal / signal.std() + random.normal(size=rows)


def correlated(rows: int, features: int, correlation: float):
    """Autoregressive features, of which one in 20 matters; they explain most of the variance."""
    random = np.random.default_rng(4)
    X = np.array([*autoregressive(random, rows, features, correlation)])
    signal = (random.normal(size=features) * (random.permutation(features) < features / 20)) @ X
    return np.ascontiguousarray(X.T), signal / signal.std() + random.normal(size=rows) / 2


def words(rows: int, features: int, length: int = 200):
    """Texts of `length` words at Zipf frequencies, as sparse rows of unit norm, with labels."""
    from scipy.sparse import csr_array, diags_array

    random = np.random.default_rng(5)
    places = np.arange(rows, dtype=np.int32).repeat(length), zipf(random, features, rows * length)
    X = csr_array((np.ones(rows * length), places), (rows, features)).log1p()
    X = diags_array((X * X).sum(axis=1) ** -0.5) @ X
    signal = X @ (random.normal(size=features) * (random.random(features) < 0.2))
    return X, 3 * (signal - signal.mean()) / signal.std() + random.logistic(size=rows) > 0


def _write_arrays(make, location: Path) -> None:
    X, y = make()
    unfinished = location.with_name(f".{location.name}")
    np.savez(unfinished, X=X, y=y)
    unfinished.rename(location)


def _diabetes():
    from sklearn.datasets import load_diabetes

    return load_diabetes(return_X_y=True)


def _write_flights(location: Path) -> None:
    """Whether a flight was over 15 minutes late, by its airports and its thousands of miles."""
    source = location.with_name("flights-3m.parquet")
    if not source.exists():
        raise SystemExit(f"{source} is missing; docs/speed.md says where to get it")
    flights = pq.read_table(source)
    columns = {
        "distance": flights["distance"].to_numpy() / 1000,
        "origin": flights["origin"],
        "destination": flights["destination"],
        "y": (flights["delay"].to_numpy() > 15).astype(np.int8),
    }
    unfinished = location.with_name(f".{location.name}")
    pq.write_table(pa.table(columns), unfinished)
    unfinished.rename(location)


RECIPES = {
    "genotypes.npz": partial(_write_arrays, genotypes),
    "diabetes.npz": partial(_write_arrays, _diabetes),
    "clicks-2m.parquet": partial(write_clicks, rows=2_000_000),
    "ids-5m.parquet": partial(write_levels, make=ids_part, rows=5_000_000),
    "ids-steep.parquet": partial(
        write_levels,
        make=partial(ids_part, widest=20_000_000, columns=12, power=1.2),
        rows=3_000_000,
    ),
    "nested-2m.parquet": partial(write_levels, make=nested_part, rows=2_000_000),
    "crossed-2m.parquet": partial(
        write_levels, make=partial(crossed_part, parts=2), rows=2_000_000
    ),
    "flights-late.parquet": _write_flights,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["dense", "clicks"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=float)
    parser.add_argument("--gigabytes", type=float, default=2.0, help="dense, in place of --rows")
    parser.add_argument("--features", type=int, default=200)
    parser.add_argument("--parts", type=int)
    given = parser.parse_args()
    if given.kind == "clicks":
        write_clicks(given.folder, int(given.rows or CLICK_ROWS), given.parts)
    else:
        rows = int(given.rows or given.gigabytes * 1e9 / 4 / given.features)
        write_dense(given.folder, rows, given.features, given.parts)


if __name__ == "__main__":
    main()
