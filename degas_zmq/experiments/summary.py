"""`summary.csv`: a row for each run that is compared, so none for pilots and references."""

from pathlib import Path
from typing import Any

from degas_zmq.experiments.folder import FORMAT
from degas_zmq.experiments.grid import USUAL_AXES, spelled
from degas_zmq.experiments.outcomes import Comparison, Outcome, varying
from degas_zmq.runs.files import write_csv

SETTINGS = ("problem", *USUAL_AXES, "workers", "transport", "tol")
RESULTS = (
    *("status", "updates", "seconds", "startup_seconds", "objective", "gap"),
    *("max_delay", "mean_delay", "resumed_at", "error"),
)


def write_summary(comparison: Comparison, path: Path) -> None:
    """Any further option in which the runs differ gets a column too."""
    runs = comparison.runs
    settings = [*SETTINGS, *(k for k in varying(runs) if k not in (*SETTINGS, *RESULTS))]
    best = [run for section in comparison.sections if section.tuned for run in section.shown]

    def row(run: Outcome) -> list[Any]:
        return [
            run.name,
            run.role,
            *(spelled(run.values.get(key, "")) for key in settings),
            *(getattr(run.result, key) for key in RESULTS),
            run.rate,
            run.values.get("max_delay"),
            int(run in best) if run.role == "tuned" else None,
        ]

    header = ["run", "protocol", *settings, *RESULTS, "updates_per_second", "delay_bound", "best"]
    write_csv(path, header, map(row, runs), FORMAT)
