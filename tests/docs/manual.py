"""Reads the manual's pages, and runs their blocks as a reader would.

| a fenced block | is |
| --- | --- |
| `python` | run; those of one page share their variables |
| `sh` | run by bash, which stops at a failing line, also one that ends in `&` |
| `console` | the same for its `$ ` lines. They must print its other lines, numbers aside |
| any whose first line is `# NAME.py` or `# NAME.toml` | saved as that file |
| any below `<!-- needs Slurm -->` | run only on a Slurm cluster |
| any below `<!-- not run: REASON -->` | never run |
| any below `<!-- not run: an excerpt of FILE -->` | compared with that file |
"""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from typing import NamedTuple

from markdown_it import MarkdownIt

from tests.clusters.machines import PATH, ROOT, UNSHARE, can_unshare

README = ROOT / "README.md"
PAGES = [README, ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGE_SECONDS = 540
NEEDS_SLURM = "needs Slurm"


class Block(NamedTuple):
    language: str
    text: str
    mark: str  # the comment above it, if any

    @property
    def file_name(self):
        named = re.match(r"# (\w+\.(py|toml))\n", self.text)
        return named and named[1]

    @property
    def commands(self):
        lines = self.text.replace("\\\n", " ").splitlines()
        if self.language == "console":
            return [line.removeprefix("$ ") for line in lines if line.startswith("$ ")]
        return [line for line in lines if line.strip()] if self.language == "sh" else []

    @property
    def shown_output(self):
        lines = self.text.replace("\\\n", " ").splitlines() if self.language == "console" else []
        return [line for line in lines if not line.startswith("$ ")]


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text("utf-8"))


def blocks(page):
    mark = ""
    for token in tokens(page):
        if token.type == "fence":
            yield Block(token.info, token.content, mark)
        comment = token.type == "html_block" and re.fullmatch(r"<!-- (.*) -->\s*", token.content)
        mark = comment[1] if comment else ""


def links(page):
    """The targets of its links and pictures."""
    for token in tokens(page):
        for child in token.children or []:
            if target := child.attrs.get("href") or child.attrs.get("src"):
                yield target


def anchors(page):
    """Those that GitHub gives its headings."""
    found = tokens(page)
    titles = [found[k + 1].content for k, token in enumerate(found) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def guides():
    """The pages of the README's table of guides."""
    table = README.read_text("utf-8").partition("| guide |")[2].partition("\n\n")[0]
    return [ROOT / target for target in re.findall(r"\]\((.*?)\)", table)]


def as_program(chosen, after_commands=""):
    """The blocks in order, as one Python program."""
    steps = ["import pathlib as _pathlib, subprocess as _subprocess"]
    for block in chosen:
        if block.file_name:
            steps.append(f"_pathlib.Path({block.file_name!r}).write_text({block.text!r}, 'utf-8')")
        elif block.language == "python":
            steps.append(block.text)
        elif block.commands:
            script = "".join(f'{line}\nstarted="$started $!"\n' for line in block.commands)
            script += f'for job in $started; do wait "$job"; done\n{after_commands}'
            command = ["bash", "-e", "-o", "pipefail", "-c", script]
            steps.append(f"_subprocess.run({command!r}, check=True)")
    return "\n".join(steps)


def prepare(folder, program):
    """Give `folder` the program, and what the guides use of a clone. Returns the command."""
    for name in "configs", "examples", "slurm":
        shutil.copytree(ROOT / name, folder / name)
    (folder / "page.py").write_text(program, encoding="utf-8")
    return [sys.executable, "-u", "page.py"]


def run(chosen, folder):
    """The exit status and the output. Whatever the blocks leave running is ended."""
    command = prepare(folder, as_program(chosen))
    if can_unshare():  # Dask's defaults listen on every interface, and on a fixed port
        command = [*UNSHARE, "sh", "-c", 'ip link set lo up && "$@"', "-", *command]
    with (folder / "page.log").open("w") as log:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | {"PATH": PATH},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        return process.wait(PAGE_SECONDS), (folder / "page.log").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
