"""Print pip's constraints for the lowest versions that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
readers = re.findall(r"[\w-]+", extras["readers"][0])[1:]
for requirement in [
    *project["dependencies"],
    *(r for name in readers for r in extras[name]),
]:
    name, version = re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")
