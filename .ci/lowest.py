"""Print the lowest version that pyproject.toml allows of each dependency, as constraints for pip."""

import re
from pathlib import Path

pyproject = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
for name, version in re.findall(r'"([\w-]+)(?:\[\w+\])?>=([\d.]+)', pyproject):
    print(f"{name}=={version}")
