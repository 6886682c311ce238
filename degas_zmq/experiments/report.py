"""`report.html`: one page, with no script and nothing to fetch.

All text from a run is escaped, and the same runs give the same bytes.
"""

import io
from base64 import b64encode
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from matplotlib import rc_context
from matplotlib.figure import Figure

from degas_zmq.experiments import plots
from degas_zmq.experiments.folder import FORMAT, ExperimentFolder
from degas_zmq.experiments.grid import spelled
from degas_zmq.experiments.outcomes import (
    Comparison,
    Outcome,
    Section,
    collect,
    late_mean,
    status_of,
    varying,
)
from degas_zmq.experiments.summary import write_summary
from degas_zmq.runs.config import all_options
from degas_zmq.runs.files import replacing

PROTOCOLS = {"theoretical": "theoretical parameters", "tuned": "tuned relaxation"}


def publish(runs: Sequence[Path], out: Path) -> Path:
    """Write the summary and the report of `runs` into the folder `out`. Returns the report."""
    collect(runs)  # bad input leaves no folder behind
    folder = ExperimentFolder(out)
    with folder.writing():
        comparison = collect(runs)  # in turn, so that the last job of an array sees every run
        write_summary(comparison, folder.summary)
        write_report(comparison, folder.report)
    return folder.report


def write_report(comparison: Comparison, path: Path) -> None:
    sections = comparison.sections
    titles = [section_title(section, sections) for section in sections]
    body = [_overview(comparison)]
    if len(sections) > 1:
        links = (f'<li><a href="#s{k}">{escape(title)}</a></li>' for k, title in enumerate(titles))
        body.append(f"<nav><ul>{''.join(links)}</ul></nav>")
    for k, section in enumerate(sections):
        body += [f'<h2 id="s{k}">{escape(titles[k])}</h2>', *_section(section)]
    page = Template((files(__package__) / "page.html").read_text()).substitute(
        title=escape(comparison.title), body="\n".join(body), format=FORMAT
    )
    with replacing(path, sync=False) as file:
        file.write(page.encode(errors="replace"))


def section_title(section: Section, sections: list[Section]) -> str:
    run = section.runs[0]
    values = run.values
    data = values.get("data", [])
    first, *others = [data] if isinstance(data, str) else data or [values["operator"]]
    source = values.get("operator") or "/".join(Path(first).parts[-2:]) + (", …" if others else "")
    model = f"{values['problem'].capitalize()} on {source}" if "problem" in values else source
    keys = [k for k in varying([s.runs[0] for s in sections]) if k in ("l1", "l1_frac", "l2")]
    penalties = [f"{key} = {spelled(values[key])}" for key in keys if values.get(key)]
    params = spelled(values.get("params", {}))
    return ", ".join(filter(None, [model, params, *penalties, PROTOCOLS.get(run.role)]))


def _overview(comparison: Comparison) -> str:
    counts = Counter(status_of(run.result) for run in comparison.runs)
    counts["not begun"] = comparison.missing
    names = {"limit": "stopped at a limit", "running": "running or killed"}
    told = [f"{count} {names.get(status, status)}" for status, count in counts.items() if count]
    return f"<p>Runs: {escape(', '.join(told))}.</p>"


def _section(section: Section) -> Iterator[str]:
    yield f"<p>{escape(' '.join(_conditions(section)))}</p>"
    yield _results(section)
    yield _figure(
        plots.convergence(section),
        "Error against time and against updates, and the histogram of delays",
        "An update's delay is the number of others applied while it was computed.",
    )
    if section.tuned:
        yield "<h3>The search</h3>"
        yield _searches(section)
    yield "<h3>Timeline of each worker</h3>"
    yield _figure(
        plots.timelines(section),
        "Timeline of each worker's tasks",
        "A bar is a task, from hand-out to result. Red is the straggler, grey is work other than "
        "an update, such as a certificate, and a gap is waiting.",
    )
    notes = [
        f"{run.name}: {text}"
        for run in section.runs
        for text in filter(None, [run.result.error, *run.result.warnings])
    ]
    yield _details(f"Warnings and errors ({len(notes)})", notes)
    yield _details("Settings that the runs share", _shared(section.runs))


def _conditions(section: Section) -> Iterator[str]:
    if "workers" not in varying(section.runs):
        yield f"Workers: {section.runs[0].values['workers']}."
    if paddings := sorted({run.values["task_seconds"] for run in section.runs} - {0}):
        seconds = " or ".join(map(spelled, paddings))
        yield f"Tasks are padded by sleep to {seconds} s, which stands in for a core per worker."
    if any(run.values["straggler"] for run in section.runs):
        yield "With straggler F, one fixed worker sleeps F times its task time."
    if section.optimum is not None:
        yield f"The optimum, {section.optimum:.10g}, is from a certified run of the fast method."


def _results(section: Section) -> str:
    header = ["run", "straggler", "seed", "status", section.measure, "seconds", "updates"]
    rows = [
        [_cell(text) for text in _row(section, run, line.label)]
        for lines in plots.panels(section).values()
        for line in lines
        for run in line.runs
    ]
    return _table([*header, "updates/s", "mean delay", "largest delay"], rows)


def _row(section: Section, run: Outcome, label: str) -> list[str]:
    result = run.result
    bound = run.values.get("max_delay")
    return [
        label if run.role else f"{label} ({run.name})",
        spelled(run.values["straggler"]),
        str(run.values["seed"]),
        status_of(result) + (", resumed" if result.resumed_at else ""),
        _error(section, run),
        f"{result.seconds:.2f}",
        f"{result.updates:,}",
        f"{run.rate:,.0f}",
        f"{result.mean_delay:.1f}",
        f"{result.max_delay}" + (f" (bound {bound})" if bound else ""),
    ]


def _error(section: Section, run: Outcome) -> str:
    errors = section.curve(run).errors
    return f"{errors[-1]:.3g}" if errors.size else ""


def _searches(section: Section) -> str:
    relaxations = sorted({run.values["relaxation"] for run in section.runs})
    labels = {
        run: f"{line.label.rpartition(', λ')[0]}, {plots.straggler_name(straggler)}"
        for straggler, lines in plots.panels(section).items()
        for line in lines
        for run in line.runs
    }
    rows = []
    for search in section.searches():
        best = next(seeds[0] for seeds in search if seeds[0] in labels)
        cells = {
            seeds[0].values["relaxation"]: _cell(_attempt(section, seeds[0]), best=best in seeds)
            for seeds in search
        }
        at_edge = best in (search[0][0], search[-1][0])
        row = [cells.get(relaxation, _cell("")) for relaxation in relaxations]
        rows.append([_cell(labels[best]), *row, _cell("best at an edge" if at_edge else "")])
    return (
        "<p>Updates to converge, or else the mean error over the last third of the run, for the "
        "first seed. The plots show the marked relaxation. Where that is at an edge, a wider "
        "search may find a better one.</p>"
    ) + _table(["run", *(f"λ = {spelled(x)}" for x in relaxations), ""], rows)


def _attempt(section: Section, run: Outcome) -> str:
    status = status_of(run.result)
    if status == "converged":
        return f"{run.result.updates:,} updates"
    return f"{late_mean(section.curve(run).errors):.3g}" if status == "limit" else status


def _shared(runs: list[Outcome]) -> list[str]:
    """The options that all `runs` have, but for defaults other than the tolerance."""
    defaults = {option.name: option.default for option in all_options()}
    differing = varying(runs)
    shared = {k: v for k, v in runs[0].values.items() if k not in differing}
    return [f"{k} = {spelled(v)}" for k, v in shared.items() if v != defaults[k] or k == "tol"]


def _cell(text: str, *, best: bool = False) -> str:
    return f'<td class="best">{escape(text)}</td>' if best else f"<td>{escape(text)}</td>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "\n".join(f"<tr>{''.join(cells)}</tr>" for cells in rows)
    return f'<div class="wide"><table>\n<tr>{head}</tr>\n{body}\n</table></div>'


def _details(summary: str, items: list[str]) -> str:
    listed = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f"<details><summary>{summary}</summary><ul>{listed}</ul></details>" if items else ""


def _figure(figure: Figure, description: str, caption: str) -> str:
    svg = io.BytesIO()
    with rc_context({"svg.hashsalt": "degas-zmq"}):  # the same runs give the same page
        figure.savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{b64encode(svg.getvalue()).decode()}"
    return (
        f'<figure><div class="wide"><img alt="{escape(description)}" src="{source}"></div>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
