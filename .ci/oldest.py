"""Prints each requirement of pyproject.toml at its lowest version, as constraints for pip.

The pins are exact, so pip fails if the declared minimums cannot be installed together.
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra in project["optional-dependencies"].values():
    requirements += extra

for requirement in requirements:
    if requirement.startswith(project["name"] + "["):
        continue
    found = re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if found is None:
        raise SystemExit(f"{requirement} declares no minimum; write it as NAME>=VERSION")
    print(f"{found[1]}=={found[2]}")
