"""The tables and pictures of docs/replication.md, from a finished configs/cifar100_paper.toml.

python benchmarks/cifar100_paper.py FOLDER [--pictures docs/img]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from degas_zmq.experiments import plots
from degas_zmq.experiments.outcomes import Outcome, Section, collect, grouped

RULES = ("degas", "sync", "arock")


def last_error(section: Section, run: Outcome) -> float:
    return float(section.curve(run)[2][-1])


def seconds_until(section: Section, run: Outcome, level: float) -> str:
    """Interpolated between the two certificates on either side of `level`."""
    seconds, _, errors = section.curve(run)
    if errors.min() > level:
        return f"> {seconds[-1]:.1f}"
    k = int(np.argmax(errors <= level))
    return f"{np.interp(level, errors[[k, k - 1]], seconds[[k, k - 1]]):.1f}"


def settings_of(section: Section) -> list[dict[str, Outcome]]:
    groups = grouped(section.shown, lambda run: (run.values["method"], run.values["straggler"]))
    return [{run.values["algorithm"]: run for run in group} for group in groups]


def print_row(run: Outcome, *cells: str) -> None:
    print("|", " | ".join([run.values["problem"], run.values["method"], *cells]), "|")


def print_theoretical(section: Section) -> None:
    """Straggler; last errors; seconds to the worse of DEGAS's and sync's; ARock's delays."""
    for runs in settings_of(section):
        level = max(last_error(section, runs[rule]) for rule in RULES[:2])
        arock = runs["arock"]
        delays, counts = arock.table(arock.folder.delays, "delay", "count")
        print_row(
            arock,
            f"{arock.values['straggler']:g}",
            *(f"{1000 * last_error(section, runs[rule]):.2f}" for rule in RULES),
            *(seconds_until(section, runs[rule], level) for rule in RULES),
            f"{arock.values['max_delay']}, {arock.result.max_delay}",
            f"{counts[delays <= 9].sum() / counts.sum():.0%}",
        )


def print_tuned(section: Section) -> None:
    for runs in settings_of(section):
        errors = {rule: 1000 * last_error(section, runs[rule]) for rule in RULES}
        cells = (f"{errors[rule]:.2f} (λ = {runs[rule].values['relaxation']:g})" for rule in RULES)
        print_row(runs["degas"], *cells)


def draw(theoretical: Section, tuned: Section, path: Path) -> None:
    figure = Figure(figsize=(12, 7.4), layout="constrained")
    top, bottom = figure.subplots(2, 3)
    even, straggling = plots.panels(theoretical).values()
    plots.draw_errors(top[0], theoretical, even, "updates")
    plots.draw_errors(top[1], tuned, plots.panels(tuned)[0], "updates")
    plots.draw_delays(top[2], even)
    plots.draw_errors(bottom[0], theoretical, even, "seconds")
    plots.draw_errors(bottom[1], theoretical, straggling, "seconds")
    plots.draw_delays(bottom[2], straggling)
    bottom[0].set_xlim(bottom[1].get_xlim())
    titles = ["Theoretical parameters", "Tuned relaxation", "Delays, no straggler"]
    titles += ["By time, no straggler", "By time, one straggler", "Delays, one straggler"]
    for axes, title in zip([*top, *bottom], titles, strict=True):
        axes.set_title(title, loc="left")
    plots.add_legend(figure, [top[0]])
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--pictures", type=Path, default=Path("docs/img"))
    arguments = parser.parse_args()
    sections = collect([arguments.folder]).sections
    for section in sections:
        (print_tuned if section.tuned else print_theoretical)(section)
    for problem in ("lasso", "logistic"):
        theoretical, tuned = (s for s in sections if s.runs[0].values["problem"] == problem)
        draw(theoretical, tuned, arguments.pictures / f"cifar100_{problem}.png")


if __name__ == "__main__":
    main()
