"""Templates and figures to one HTML file that needs no network."""

import base64
import hashlib
import io
import math
import warnings
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from ssem_jax.report.style import styled


def render(template: str, **values: Any) -> bytes:
    environment = Environment(
        loader=PackageLoader("ssem_jax.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "percent": percent, "image": image_address}
    script = environment.get_template("tables.js").render()
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()  # no other script may run
    return environment.get_template(template).render(values, script=script, script_hash=script_hash).encode()


@styled
def image_address(figure: Figure) -> str:
    """A figure as a data address. An SVG inside an `img` can neither run a script nor load anything."""
    drawing = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        figure.savefig(drawing, format="svg", dpi=110, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()


def number(value: float | None) -> str:
    """Three significant digits, without an exponent where that reads well."""
    if value is None or not math.isfinite(value):
        return "n/a"
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.2e}"
    return f"{value:,.{max(2 - math.floor(math.log10(abs(value))), 0)}f}"


def percent(share: float | None, digits: int = 0) -> str:
    return "n/a" if share is None or not math.isfinite(share) else f"{share:z.{digits}%}"
