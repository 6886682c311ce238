"""Fuzz the message decoder, and a master behind it, guided by coverage.

    pip install atheris
    python -m benchmarks.fuzz_wire [-max_total_time=300] [libFuzzer's other flags]

An exception, an input that takes 5 s, or an allocation of 64 MB fails the run, and libFuzzer
saves the input.
"""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["degas_zmq"]):
    from tests.transports.fuzzing import corpus, exercise

DEFAULTS = ["-max_total_time=300", "-timeout=5", "-rss_limit_mb=1024", "-max_len=4096"]
LARGE_BYTES = 64e6


def one_input(data):
    """libFuzzer sees only the memory that is touched; tracemalloc sees all that is asked for."""
    exercise(data)
    assert tracemalloc.get_traced_memory()[1] < LARGE_BYTES


def main():
    with tempfile.TemporaryDirectory() as folder:
        for number, sample in enumerate(corpus()):
            Path(folder, str(number)).write_bytes(sample)
        atheris.Setup([sys.argv[0], *DEFAULTS, *sys.argv[1:], folder], one_input)
        tracemalloc.start()
        atheris.Fuzz()


if __name__ == "__main__":
    main()
