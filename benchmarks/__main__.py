"""Measures the sections named, or all, and rewrites them in docs/benchmarks.md."""

import os
import platform
import re
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path

import psutil

import slotwise as sw
from benchmarks.page import SECTIONS, rewritten
from benchmarks.tools import FOLDER

PAGE = FOLDER / "benchmarks.md"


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
    PAGE.parent.mkdir(exist_ok=True)
    for name in names:
        parts, started = [], time.monotonic()
        for part in import_module(f"benchmarks.{name}").report():
            print(part, end="\n\n", flush=True)
            parts.append(part)
        parts.insert(1, hardware())
        PAGE.write_text(rewritten(PAGE.read_text() if PAGE.exists() else "", name, parts))
        print(f"Wrote {name} to {PAGE} in {time.monotonic() - started:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or SECTIONS)
