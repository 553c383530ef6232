"""Prints the declared floors of the dependencies, as constraints for pip."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    for line in sum(project["optional-dependencies"].values(), project["dependencies"]):
        if found := re.fullmatch(r"([\w-]+)[^>]*>=([\d.]+)[^;]*(;.*)?", line):
            print(f"{found[1]}=={found[2]}{found[3] or ''}")
