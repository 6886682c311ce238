"""`python -m degas_zmq.experiments.slurm FOLDER` writes the templates, as they are in slurm/."""

import sys
from pathlib import Path

from degas_zmq.experiments.slurm.script import templates

if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "slurm")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in templates().items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
