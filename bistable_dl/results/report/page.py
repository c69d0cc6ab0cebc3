"""Rendering the HTML templates. Everything that is put into one is escaped."""

import base64
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from bistable_dl import __version__
from bistable_dl._cache.atomic import write_text
from bistable_dl._viz import text
from bistable_dl._viz.chart import Chart


def _data_address(chart: Chart) -> str:
    # As an image, an SVG runs no script, and its ids and styles stay apart from the page's.
    return "data:image/svg+xml;base64," + base64.b64encode(chart.svg).decode()


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals |= {"text": text, "version": __version__, "data_address": _data_address}
    return templates


def write_page(template: str, path: Path, **content: Any) -> Path:
    """Write a page that needs no other file, no script and no network."""
    page = _templates().get_template(template).render(**content)
    write_text(path, page.encode(errors="replace").decode())
    return path
