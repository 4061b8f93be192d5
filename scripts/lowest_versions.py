"""Prints pip constraints that hold each dependency at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parent.parent / "pyproject.toml"
LOWER_BOUND = re.compile(r"(?P<name>[\w.-]+)>=(?P<version>[\d.]+)")


def main() -> None:
    """Print `name==version` for each requirement that has a lower bound, those of the extras included."""
    project = tomllib.loads(PYPROJECT.read_text())["project"]
    for requirements in [project["dependencies"], *project["optional-dependencies"].values()]:
        for requirement in requirements:
            if bound := LOWER_BOUND.match(requirement):
                print(f"{bound['name']}=={bound['version']}")


if __name__ == "__main__":
    main()
