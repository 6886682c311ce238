"""One peer on one problem, as a process that fits once for each tolerance on standard input.

    python -m benchmarks.serving PEER PROBLEM L1 FOLDER

It prints a line of JSON when it has read the data, when a fit has ended, and when that fit's answer
is in FOLDER/answer.npz. Their times are of the monotonic clock, which all processes share.
"""

import json
import os
import sys
import time
import warnings
from dataclasses import replace

import numpy as np

from benchmarks.problems import PROBLEMS
from benchmarks.rivals import PEERS


def save(models):
    from scipy.sparse import csr_matrix, hstack, save_npz, vstack

    blocks = []
    for W, b in models:
        W = csr_matrix(W, dtype=np.float64)
        intercepts = np.broadcast_to(np.ravel(b), W.shape[0])
        blocks.append(hstack([W, csr_matrix(intercepts[:, None])]))
    save_npz("answer.npz", vstack(blocks, "csr"), compressed=False)


def main(peer, name, l1, folder):
    warnings.simplefilter("ignore")
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # some peers print
    os.chdir(folder)

    def reply(**fields):
        print(json.dumps({"time": time.monotonic(), **fields}), file=replies, flush=True)

    fit = PEERS[peer].prepare(replace(PROBLEMS[name], l1=float(l1)))
    reply(excused=getattr(fit, "excused", 0.0))
    for line in sys.stdin:
        start = time.perf_counter()
        models = fit(float(line))
        reply(seconds=time.perf_counter() - start)
        save(models)
        reply()


if __name__ == "__main__":
    main(*sys.argv[1:])
