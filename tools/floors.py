"""Print pip's constraints for the oldest version of each dependency that pyproject.toml allows."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["avro"]]:
    name, floor = re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement).groups()
    sys.stdout.write(f"{name}=={floor}\n")
