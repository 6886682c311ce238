"""Refuses absurd sizes before memory is spent on them."""

from degas_zmq.data.options import ReadOptions
from degas_zmq.errors import InputError
from degas_zmq.resources import usable_cores, usable_memory_bytes

FEATURE_BYTES = 400  # what a fit holds for each feature, even an empty one
FREE_BYTES = 128_000_000  # so much may come out of any compressed file, however small it is
ROOMY_BYTES = 160_000_000  # of rows; most writers end a row group at 128 MB
ROOMY_PROCESS_BYTES = 1_500_000_000
_LABEL_BYTES = 12  # for each character: four, in an array that is copied twice to be sorted
VERY_WIDE = 10_000  # columns; with more, a table's memory and time go more by them than by its rows
_STARTED_BYTES = 150_000_000  # of a master with its libraries, and of a few workers that wait
READING_BYTES = 100_000_000  # a batch as parsed, the rows held for a slab, and the parser's buffers
_SURVEY_COLUMN_BYTES = 1_000  # on the master: a column's names, its sums and its coefficient
LARGEST_WIDTH = 2**31 - 1  # indices are 32-bit


def check_options(options: ReadOptions) -> None:
    if not options.sources:
        raise InputError("no data was given; name a file or builtin:NAME with --data")
    for field in "max_features", "max_levels", "max_expansion", "max_gigabytes":
        if (limit := getattr(options, field)) is not None and not limit > 0:
            raise InputError(f"--{field.replace('_', '-')} is {limit}; give a positive number")
    if options.index_base not in (None, 0, 1):
        raise InputError(f"--index-base is {options.index_base}; give 0 or 1")
    if (options.skip_lines or 0) < 0:
        raise InputError(f"--skip-lines is {options.skip_lines}; give 0 or more")


def is_roomy(options: ReadOptions) -> bool:
    """Whether a reader on each core can take ROOMY_BYTES, and leave most memory to the shards."""
    wanted = ROOMY_PROCESS_BYTES * (usable_cores() + 1)
    return options.max_gigabytes is None and usable_memory_bytes() >= wanted


def check_bytes(size: float, what: str, options: ReadOptions) -> None:
    if options.max_gigabytes is None:
        limit = float(usable_memory_bytes())
    else:
        limit = options.max_gigabytes * 1e9
    if size > limit:
        raise InputError(
            f"{what} needs {size / 1e9:.3g} GB, over the limit of {limit / 1e9:.3g} GB; "
            "if the size is right, raise --max-gigabytes"
        )


def check_expansion(packed: int, unpacked: int, name: str, options: ReadOptions) -> None:
    if unpacked > max(FREE_BYTES, options.max_expansion * packed):
        raise InputError(
            f"{name} expands to over {options.max_expansion:g} times its compressed size; "
            "if it is real data, decompress it first or raise --max-expansion"
        )


def check_unpacked(packed: int, unpacked: int, name: str, options: ReadOptions) -> None:
    """For content that is held whole, and not read as a stream."""
    check_expansion(packed, unpacked, name, options)
    check_bytes(unpacked, f"{name}, decompressed,", options)


def check_width(width: int, name: str, options: ReadOptions) -> None:
    if width > options.max_features:
        raise InputError(
            f"{name} has {width:,} features, over the limit of {options.max_features:,}; "
            "if the size is right, raise --max-features"
        )
    if width > FREE_BYTES // FEATURE_BYTES:
        check_bytes(FEATURE_BYTES * width, f"{name}, with {width:,} features,", options)


def check_columns(size: float, width: int, name: str, options: ReadOptions) -> None:
    """Refuse a table whose reader takes `size` bytes, mostly for its `width` columns."""
    if size > FREE_BYTES:
        check_bytes(_STARTED_BYTES + size, f"{name}, with {width:,} columns,", options)


def check_readers(
    count: int, width_bytes: int, width: int, name: str, options: ReadOptions
) -> None:
    """Refuse a very wide table that `count` processes cannot read in batches side by side."""
    if width_bytes:
        size = count * (width_bytes + READING_BYTES) + _SURVEY_COLUMN_BYTES * width
        what = f"reading {name} in {count} processes" if count > 1 else name
        check_columns(size, width, what, options)


def check_labels(count: int, longest: int, name: str, options: ReadOptions) -> None:
    """In an array of text, each label takes the room of the longest."""
    if (size := _LABEL_BYTES * count * longest) > FREE_BYTES:
        check_bytes(size, f"{name}, with a label of {longest:,} bytes among {count:,},", options)


def check_sparse_shape(
    shape: tuple[int, int], entries: int, name: str, options: ReadOptions
) -> None:
    """Empty rows and columns cost a sparse file nothing, so its size does not bound them."""
    check_width(shape[1], name, options)
    if shape[0] > max(entries, options.max_features):
        raise InputError(
            f"{name} declares {shape[0]:,} rows for {entries:,} entries; if the size is right, "
            "raise --max-features, which also bounds empty rows"
        )
    check_bytes(8 * shape[0] + 12 * entries, f"{name}, with {entries:,} entries,", options)
