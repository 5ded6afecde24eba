"""Results on the terminal: as a table, or as JSON."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import typer

from slotwise._format import amount, price

AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def printable(value: object) -> str:
    """Text from a file must not be able to steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], str(value))


def print_json(result: Any) -> None:
    print(json.dumps(result, indent=2))


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1
) -> None:
    """The first `text_columns` are set to the left, and numbers to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = (
            c + gap if at < text_columns else gap + c
            for at, (c, gap) in enumerate(zip(line, gaps, strict=True))
        )
        print("  ".join(cells).rstrip())


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


def layout_result(market: Any, layout: Any) -> dict[str, Any]:
    return {
        "items": [None if item < 0 else market.products[item] for item in layout.items],
        "positions": market.positions,
        "revenue": layout.revenue,
        "note": market.note,
    }


def print_layout(market: Any, layout: Any) -> None:
    rows = [
        (position, "(empty)", "", "")
        if item < 0
        else (
            position,
            market.products[item],
            price(market.revenue[item]),
            amount(market.attraction[item, slot]),
        )
        for slot, (position, item) in enumerate(zip(market.positions, layout.items, strict=True))
    ]
    print_table(["Position", "Product", "Revenue if chosen", "Attraction"], rows, text_columns=2)
    print(
        f"\nExpected revenue per visitor: {layout.revenue:,.6g}. {printable(market.note)}".rstrip()
    )
