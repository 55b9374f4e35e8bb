"""A report as one self-contained HTML page."""

import base64
from collections.abc import Sequence

import jinja2

from bayesmi.report.blocks import Block


def render_page(title: str, blocks: Sequence[Block]) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesmi.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    environment.filters["kind"] = lambda block: type(block).__name__
    page = environment.get_template("page.html").render(title=title, blocks=blocks)
    return page.encode("utf-8", errors="replace")
