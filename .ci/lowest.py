"""Print the lower bounds of pyproject.toml as exact requirements, for `make test-lowest`."""

import re
import sys
import tomllib
from pathlib import Path

declared = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
for requirement in declared["project"]["dependencies"] + declared["dependency-groups"]["lowest"]:
    if not re.fullmatch(r"[\w.-]+>=[\d.]+", requirement):
        sys.exit(f"pyproject.toml: write {requirement!r} as NAME>=VERSION")
    print(requirement.replace(">=", "=="))
