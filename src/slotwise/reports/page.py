"""Templates, with everything escaped, and figures embedded in them."""

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from slotwise import __version__
from slotwise._files import replacing
from slotwise._format import amount, counted, price

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("slotwise.reports"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {
    "amount": amount,
    "price": price,
    "count": "{:,}".format,
    "counted": counted,
    "percent": "{:.1%}".format,
}


def write_page(path: Path, template: str, **values: Any) -> None:
    html = _TEMPLATES.get_template(template).render(version=__version__, **values)
    with replacing(path) as draft:
        draft.write_text(html, encoding="utf-8")


class Chart(NamedTuple):
    """As data URLs. On a phone, the wide one's labels would be too small to read."""

    wide: str
    narrow: str


def chart(draw: Callable[[bool], Figure], keep_as: Path | None = None) -> Chart:
    """`draw` is told whether to be narrow. `keep_as` is the stem of a wide PNG and PDF to save."""
    png = _rendered(wide := draw(False), "png", 130)
    if keep_as:
        for suffix, data in ((".png", png), (".pdf", _rendered(wide, "pdf", 130))):
            with replacing(keep_as.with_suffix(suffix)) as draft:
                draft.write_bytes(data)
    images = png, _rendered(draw(True), "png", 200)
    return Chart(*("data:image/png;base64," + base64.b64encode(each).decode() for each in images))


def _rendered(figure: Figure, kind: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing"
        )  # a label in a script that the font lacks
        figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()
