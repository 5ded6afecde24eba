"""Measures the sections named, or all, and rewrites them in docs/benchmarks.md."""

import os
import platform
import re
import sys
import warnings
from importlib import import_module
from pathlib import Path

import psutil

import slotwise as sw

SECTIONS = [
    "shops",
    "clicks",
    "rivals",
    "requests",
    "regret",
    "features",
    "speed",
    "promises",
    "fitting",
    "service",
    "postgres",
]
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
INTRODUCTION = """# Benchmarks

`make bench` writes this page, and `make bench ONLY=speed` one section of it. A peer is always
measured in the same run as the figure beside it. The code is in [benchmarks/](../benchmarks).
Regret is expected revenue lost against the best layout, as a mean over runs.
"""


def hardware():
    processor, description = platform.processor(), Path("/proc/cpuinfo")
    if description.exists() and (
        name := re.search(r"model name\s*: (.*)", description.read_text())
    ):
        processor = name[1]
    memory = psutil.virtual_memory().total / 2**30
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"Measured on {os.cpu_count()} cores of {processor}, {memory:.0f} GiB, {system}."


def main(names):
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"Unknown section {unknown.pop()}. Choose from: {', '.join(SECTIONS)}.")
    warnings.simplefilter("ignore", sw.SlotwiseWarning)
    for name in names:
        parts = []
        for part in import_module(f"benchmarks.{name}").report():
            print(part, end="\n\n", flush=True)
            parts.append(part)
        pieces = re.split(r"<!-- (\w+) -->\n", PAGE.read_text() if PAGE.exists() else "")
        sections = dict(zip(pieces[1::2], pieces[2::2], strict=True))
        sections[name] = "\n\n".join([parts[0], hardware(), *parts[1:]])
        kept = (
            f"\n<!-- {key} -->\n{sections[key].strip()}\n" for key in SECTIONS if key in sections
        )
        PAGE.write_text(INTRODUCTION + "".join(kept))


if __name__ == "__main__":
    main(sys.argv[1:] or SECTIONS)
