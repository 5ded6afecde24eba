"""The page of figures: a table of headlines, then one section for each benchmark."""

import re

from benchmarks.tools import Headline, table

SECTIONS = [
    *("paper", "seasons", "shops", "clicks", "orders", "rivals", "requests", "regret", "features"),
    *("speed", "promises", "fitting", "service", "strain", "postgres"),
]
_HEADER = table(["measure", "slotwise", "peer", "the peer's figure"], [])
_METHOD = """
Each row links to its method. A peer is measured in the same run as the figure beside it. Regret is
the expected revenue that is lost against the best layout, as a mean over runs, so less is better.

`make bench` writes this page from the code in [benchmarks/](../benchmarks), which takes over
five hours on two cores. `make bench ONLY=speed` measures one section again. `make bench QUICK=1`
runs all of it at a hundredth of the size, to show that it works, and writes to `out/`.
"""


def rewritten(page, name, parts):
    """The page, with one section and its headlines replaced."""
    top, *pieces = re.split(r"<!-- (\w+) -->\n", page)
    sections = dict(zip(pieces[::2], pieces[1::2], strict=True))
    rows = [row for row in top.splitlines() if row.startswith("| [")]
    rows = {key: _rows_into(section, rows) for key, section in sections.items()}
    rows[name], paragraphs = [], []
    for part in parts:
        if isinstance(part, Headline):
            *_, anchor = _anchors("\n".join(paragraphs))
            link = f"[{part.what}](#{anchor})"
            rows[name].append(f"| {' | '.join([link, *part[1:]])} |")
        else:
            paragraphs.append(part)
    sections[name] = "\n\n".join(paragraphs)
    keys = [key for key in SECTIONS if key in sections]
    headlines = "\n".join([_HEADER, *(row for key in keys for row in rows[key])])
    body = "".join(f"\n<!-- {key} -->\n{sections[key].strip()}\n" for key in keys)
    return f"# Benchmarks\n\n{headlines}\n{_METHOD}{body}"


def _rows_into(section, rows):
    return [row for row in rows if any(f"](#{anchor})" in row for anchor in _anchors(section))]


def _anchors(section):
    headings = re.findall(r"^#+ (.*)", section, re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
