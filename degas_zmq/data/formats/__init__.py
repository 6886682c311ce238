"""The file formats. To add one, write a module with these functions and name it in `FORMATS`.

`recognises(source)`             whether the content is of this format
`continues(source, schema)`      optional: whether it is, given the training file's `schema`
`read_vector(source, rows)`      optional: the file as one label or weight for each of `rows`

A format whose columns have names has

`open_table(source, schema, like, alone)`
                                 a `TableFile`. `schema` is None for training data, `like` has the
                                 guesses made on another part, and a file `alone` is all the source

and any other has

`read(source, schema)`           all of the file as a `Dataset`
`spans(source, size)`            optional: parts that convert to about `size` bytes, and
`batches(source, span, schema)`  with it: a part's rows, as `Dataset`s of bounded size
`extent(source)`                 if no file states its width: the lowest and the highest index, and
`likely_base(source)`            with it: the first index, as the start of the file suggests
"""

from importlib import import_module
from types import ModuleType

from degas_zmq.data.dataset import Schema
from degas_zmq.data.files.source import Source
from degas_zmq.errors import InputError

# Asked in this order: those with a signature, then those known by their looks.
FORMATS = (
    "npy",
    "npz",
    "parquet",
    "idx",
    "cifar_archive",
    "matrix_market",
    "libsvm",
    "cifar",
    "csv",
)


def named(name: str) -> ModuleType:
    if name not in FORMATS:
        raise InputError(f"there is no file format {name!r}; choose from {', '.join(FORMATS)}")
    return import_module(f"{__name__}.{name}")


def name_of(module: ModuleType) -> str:
    return module.__name__.rpartition(".")[2]


def find(source: Source, name: str | None = None, schema: Schema | None = None) -> ModuleType:
    """The module that reads `source`: the one called `name`, else the first to recognise it."""
    name = name and name.replace("-", "_")
    for candidate in [name] if name else FORMATS:
        module = named(candidate)
        if name or module.recognises(source):
            return module
        if schema and hasattr(module, "continues") and module.continues(source, schema):
            return module
    raise InputError(
        f"{source.name} is in no known binary format, and has control bytes such as NUL that text "
        f"has not; save it as one of {', '.join(FORMATS)}, or name one with --file-format"
    )
