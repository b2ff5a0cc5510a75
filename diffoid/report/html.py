"""One HTML file that loads nothing and runs nothing. Users' text is escaped on its way in."""

import base64
from typing import Any

import jinja2
from matplotlib.figure import Figure

from diffoid.report.plots.figures import render_figure


def render_page(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("diffoid.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["data_url"] = _data_url
    return environment.get_template(template).render(values)


def _data_url(figure: Figure | bytes) -> str:
    image = figure if isinstance(figure, bytes) else render_figure(figure)
    return "data:image/png;base64," + base64.b64encode(image).decode()
