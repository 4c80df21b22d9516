"""Rebuild every page: python vignettes/build.py [--quick] [--out FOLDER] [--jobs N]."""

import runpy
from pathlib import Path

PAGES = ["nhanes", "mixed", "partial", "varying", "joint", "partially_linear"]

if __name__ == "__main__":
    for name in PAGES:
        runpy.run_path(str(Path(__file__).with_name(f"{name}.py")), run_name="__main__")
