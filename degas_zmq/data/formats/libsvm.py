"""LIBSVM (SVMlight) text. The parser is libsvm.c; one block is parsed while the next inflates."""

import re
from collections.abc import Iterator
from queue import SimpleQueue
from threading import Thread

import numpy as np

from degas_zmq import native
from degas_zmq.data import limits
from degas_zmq.data.dataset import Csr, Dataset, Schema
from degas_zmq.data.files import text
from degas_zmq.data.files.source import WHOLE, Source, Span
from degas_zmq.data.matrices import BATCH_BYTES, base_note, no_pairs
from degas_zmq.data.names import quoted
from degas_zmq.errors import InputError

_ENTRY_BYTES = 12
_ROW_BYTES = 16
_FIELDS = ("lines", "rows", "entries", "labelled", "lowest", "highest", "least", "most", "offset")
_FAULTS = (
    "",
    "the label {token} is not a finite number; start each line with one",
    "{token} is not a pair index:value; mend the line",
    "the value in {token} is not a finite number; mend it or leave the pair out",
    "the index in {token} is over the limit of {most:,}; if it is right, raise --max-features",
    "{token} has index 0, but --index-base is 1; give --index-base 0",
    "the index in {token} is repeated; give each feature once on a line",
    "the index in {token} is below the one before it; sort each line by index, with none repeated",
    "some lines have a label and some have none; give every line one",
)
_SAMPLE = re.compile(r"^[ \t]*(?:[^\s:;\"#]+[ \t]+)?(?:qid:\S+[ \t]+)?-?\d+:[^\s:,;]*(?:\s|$)")
_BARE_LABEL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?([ \t]+qid:\S+)?")


def recognises(source: Source) -> bool:
    """Most of the first lines that hold more than a label must start as a sample does."""
    lines = [line.partition("#")[0] for line in text.head(source).splitlines()[:2000]]
    telling = [line for line in lines if ":" in line or re.search(r"\S[\s,;]+\S", line)][:20]
    if telling and not re.search(r"\d:|^\s*[-+.\d]", telling[0]):
        return False  # a header, above times of day
    return 2 * sum(bool(_SAMPLE.match(line)) for line in telling) >= max(len(telling), 1)


def continues(source: Source, schema: Schema) -> bool:
    """Samples whose features are all 0 look like a table of one column, except to their model."""
    options = source.options
    as_table = options.labels or options.header or options.separator or options.decimal
    if schema.index_base is None or as_table:
        return False
    lines = [line.partition("#")[0].strip() for line in text.head(source).splitlines()[:2000]]
    return any(lines) and all(map(_BARE_LABEL.fullmatch, filter(None, lines)))


def read(source: Source, schema: Schema | None) -> Dataset:
    parser = _Parser(source, WHOLE)
    for block in _read_ahead(text.blocks(source)):
        parser.feed(block)
    if parser.seen["highest"] < 0 and (schema is None or parser.seen["rows"] == 0):
        raise no_pairs(source.name)
    base, notes = source.options.index_base, []
    if base is None and schema is not None:
        base = schema.index_base
    if base is None:
        base = min(1, int(parser.seen["lowest"]))
        notes.append(base_note(base))
    return parser.take(base, notes)


def spans(source: Source, size: int) -> list[Span]:
    head = text.head(source)
    converted = _ENTRY_BYTES * head.count(":") + _ROW_BYTES * (head.count("\n") + 1)
    return text.spans(source, converted / max(len(head), 1), size)


def batches(source: Source, span: Span, schema: Schema | None) -> Iterator[Dataset]:
    """Indices count from the `schema`'s base, so one below it becomes -1."""
    base = source.options.index_base
    if base is None:
        base = 1 if schema is None or schema.index_base is None else schema.index_base
    parser = _Parser(source, span)
    for block in text.blocks(source, span):
        parser.feed(block)
        if _ENTRY_BYTES * parser.seen["entries"] + _ROW_BYTES * parser.seen["rows"] > BATCH_BYTES:
            yield parser.take(base, [])
    if parser.seen["rows"]:
        yield parser.take(base, [])


def likely_base(source: Source) -> int:
    return 0 if re.search(r"(?m)^(?:[^#\n]*[ \t])?0+:", text.head(source)) else 1


def extent(source: Source) -> tuple[int, int]:
    """The highest is -1 if there is no index."""
    parser = _Parser(source, WHOLE)
    for block in text.blocks(source):
        parser.feed(block)
        parser.seen["rows"] = parser.seen["entries"] = 0
    return int(parser.seen["lowest"]), int(parser.seen["highest"])


class _Parser:
    def __init__(self, source: Source, span: Span) -> None:
        self.source = source
        self.span = span
        self.seen = np.zeros((), [(field, np.int64) for field in _FIELDS])
        self.seen["lowest"], self.seen["highest"] = limits.LARGEST_WIDTH, -1
        self.seen["least"] = source.options.index_base or 0
        self.seen["most"] = min(source.options.max_features, limits.LARGEST_WIDTH - 1)
        self._begin()
        self._count = native.function("libsvm_count")
        self._parse = native.function("libsvm_parse")

    def _begin(self) -> None:
        self.seen["rows"] = self.seen["entries"] = 0
        self.labels, self.values = np.zeros(0), np.zeros(0)
        self.indptr, self.indices = np.zeros(1, np.int64), np.zeros(0, np.int32)

    def take(self, base: int, notes: list[str]) -> Dataset:
        """The rows fed since the last call, as wide as the highest index so far."""
        self.reserve(0, 0)
        self.indices -= base  # an index 0 that training never saw becomes -1, an unseen feature
        width = max(int(self.seen["highest"]) + 1 - base, 0)
        features = Csr(self.indptr, self.indices, self.values, (len(self.labels), width))
        targets = self.labels if self.seen["labelled"] else None
        self._begin()
        return Dataset(features, targets, Schema(width=width, index_base=base), notes=notes)

    def reserve(self, rows: int, entries: int) -> None:
        """Leaves room for just so many more. Large arrays grow by remapping, not by copying."""
        rows += int(self.seen["rows"])
        entries += int(self.seen["entries"])
        limits.check_bytes(16 * rows + 12 * entries, self.source.name, self.source.options)
        self.labels.resize(rows, refcheck=False)
        self.indptr.resize(rows + 1, refcheck=False)
        self.indices.resize(entries, refcheck=False)
        self.values.resize(entries, refcheck=False)

    def feed(self, block: bytes) -> None:
        span = np.frombuffer(block, np.uint8), len(block)
        self.reserve(self._count(*span, ord("\n")), self._count(*span, ord(":")))
        arrays = self.labels, self.indptr, self.indices, self.values
        if fault := self._parse(*span, self.seen, *arrays):
            raise self._error(_FAULTS[fault], block)

    def _error(self, message: str, block: bytes) -> InputError:
        offset = int(self.seen["offset"])
        token = re.split(rb"[ \t\n]", block[offset : offset + 80])[0].decode(errors="replace")
        if "label" in message and re.fullmatch(r"\d+(,\d+)+", token):
            message = "{token} is several labels, which is not supported; keep one on each line"
        column = offset - block.rfind(b"\n", 0, offset)
        line = text.lines_before(self.source, self.span) + int(self.seen["lines"])
        return InputError(
            f"{self.source.name}, line {line}, column {column}: "
            + message.format(token=quoted(token), most=int(self.seen["most"]))
        )


def _read_ahead(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """`blocks`, made in a thread up to two ahead of their use."""
    wanted: SimpleQueue[bool] = SimpleQueue()
    made: SimpleQueue[bytes | Exception | None] = SimpleQueue()

    def make() -> None:
        try:
            while wanted.get():
                made.put(next(blocks, None))
        except Exception as error:
            made.put(error)

    thread = Thread(target=make, daemon=True)
    thread.start()
    wanted.put(True)
    wanted.put(True)
    try:
        while (block := made.get()) is not None:
            if isinstance(block, Exception):
                raise block
            wanted.put(True)
            yield block
    finally:
        wanted.put(False)
        thread.join()
