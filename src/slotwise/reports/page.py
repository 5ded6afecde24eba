"""Templates, with everything escaped, and figures embedded in them."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from slotwise import __version__
from slotwise._files import replacing
from slotwise._format import amount, price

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
    "percent": "{:.1%}".format,
}


def write_page(path: Path, template: str, **values: Any) -> None:
    html = _TEMPLATES.get_template(template).render(version=__version__, **values)
    with replacing(path) as draft:
        draft.write_text(html, encoding="utf-8")


def embedded(figure: Figure, keep_as: Path | None = None, dpi: int = 130) -> str:
    """The figure as a data URL. `keep_as` also saves it as a PNG and a PDF with that stem."""
    png = _rendered(figure, "png", dpi)
    if keep_as:
        for suffix, data in ((".png", png), (".pdf", _rendered(figure, "pdf", dpi))):
            with replacing(keep_as.with_suffix(suffix)) as draft:
                draft.write_bytes(data)
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _rendered(figure: Figure, kind: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing"
        )  # a label in a script that the font lacks
        figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()
