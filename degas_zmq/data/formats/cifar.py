"""CIFAR-10 and CIFAR-100 batches: records of one or two label bytes and 3,072 pixels."""

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.files.source import Source
from degas_zmq.data.files.text import is_text
from degas_zmq.data.matrices import PIXEL_SCALE
from degas_zmq.errors import InputError

PIXELS = 3 * 32 * 32
CLASSES = {"label": 10, "coarse": 20, "fine": 100}
_LAYOUTS = (("label",), ("coarse", "fine"))

Labels = dict[str, NDArray[np.uint8]]


def recognises(source: Source) -> bool:
    head = np.frombuffer(source.head, np.uint8)
    return (
        len(head) > PIXELS
        and not is_text(source)
        and any(_first_bad_record(head, layout) is None for layout in _LAYOUTS)
    )


def read(source: Source, schema: Schema | None) -> Dataset:
    return as_dataset(*records(source.content, source.name), source, schema)


def records(content: NDArray[np.uint8], name: str) -> tuple[NDArray[np.uint8], Labels]:
    """Views of the pixels, (images, 3072), and of each kind of label. There is no header."""

    def fit(layout: tuple[str, ...]) -> tuple[bool, bool, int]:
        bad = _first_bad_record(content, layout)
        return bad is None, len(content) % (len(layout) + PIXELS) == 0, bad or 0

    layout = max(_LAYOUTS, key=fit)
    size = len(layout) + PIXELS
    if len(content) % size or len(content) == 0:
        raise InputError(
            f"{name} is truncated, or is no CIFAR batch: {len(content):,} bytes are not "
            f"a whole number of {size:,}-byte records; copy it again"
        )
    if (bad := _first_bad_record(content, layout)) is not None:
        raise InputError(f"{name}, record {bad + 1}: the label is no CIFAR class; copy it again")
    table = content.reshape(-1, size)
    return table[:, len(layout) :], {kind: table[:, k] for k, kind in enumerate(layout)}


def as_dataset(
    pixels: NDArray[np.uint8], labels: Labels, source: Source, schema: Schema | None
) -> Dataset:
    if source.options.labels:
        return Dataset(pixels, None, Schema(width=PIXELS), PIXEL_SCALE)
    kind, notes = source.options.target, []
    if kind is None and schema and schema.target in labels:
        kind = schema.target
    if kind is None:
        kind = "fine" if "fine" in labels else "label"
        if kind == "fine":
            notes.append("the targets are the 100 fine classes; --target coarse takes the 20")
    if kind not in labels:
        raise InputError(
            f"{source.name} has no targets {kind!r}; give --target {' or '.join(labels)}"
        )
    targets = labels[kind].astype(np.int64)
    return Dataset(pixels, targets, Schema(width=PIXELS, target=kind), PIXEL_SCALE, notes=notes)


def _first_bad_record(content: NDArray[np.uint8], layout: tuple[str, ...]) -> int | None:
    size = len(layout) + PIXELS
    bad = [np.flatnonzero(content[k::size] >= CLASSES[kind]) for k, kind in enumerate(layout)]
    return min((int(found[0]) for found in bad if found.size), default=None)
