"""The file formats. To add one, write a module with these functions and name it in `FORMATS`.

`recognises(source)`             whether the content is of this format
`read(source, schema)`           a `Dataset`; `schema` is None for training data
`continues(source, schema)`      optional: whether it is, given the training file's `schema`
`read_vector(source, rows)`      optional: the file as one label or weight for each of `rows`
"""

from importlib import import_module
from types import ModuleType

from degas_zmq.data.dataset import Schema
from degas_zmq.data.source import Source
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


def find(source: Source, name: str | None = None, schema: Schema | None = None) -> ModuleType:
    """The module that reads `source`: the one called `name`, else the first to recognise it."""
    name = name and name.replace("-", "_")
    if name is not None and name not in FORMATS:
        raise InputError(f"there is no file format {name!r}; choose from {', '.join(FORMATS)}")
    for candidate in [name] if name else FORMATS:
        module = import_module(f"{__name__}.{candidate}")
        if name or module.recognises(source):
            return module
        if schema and hasattr(module, "continues") and module.continues(source, schema):
            return module
    raise InputError(
        f"{source.name} is in no known binary format, and has control bytes such as NUL that text "
        f"has not; save it as one of {', '.join(FORMATS)}, or name one with --file-format"
    )
