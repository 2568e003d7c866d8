"""Self-contained HTML pages, and the parts that later commands add to one."""

import base64
import re
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NamedTuple

import jinja2


class Section(NamedTuple):
    """A heading and its caption, and then any of a table, a figure and some remarks."""

    title: str
    caption: str
    png: bytes = b""
    headings: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    remarks: Sequence[str] = ()


def _render(template: str, **content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("aosim.report", "templates"), autoescape=True
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["png_width"] = lambda data: int.from_bytes(data[16:20])
    return environment.get_template(template).render(**content)


def page(sections: Sequence[Section], **content: Any) -> str:
    """A whole HTML page with these sections. `content` fills templates/page.html."""
    return _render("page.html", sections=sections, version=metadata.version("aosim"), **content)


def with_part(html: str, name: str, sections: Sequence[Section]) -> str:
    """The page with these sections at the end, in place of any earlier ones of that `name`."""
    # Users' text is escaped, so it cannot hold these marks.
    html = re.sub(f"<!-- {name} -->.*<!-- /{name} -->", "", html, flags=re.S)
    body, mark, end = html.partition("<!-- end -->")
    part = _render("sections.html", sections=sections)
    return f"{body}<!-- {name} -->{part}<!-- /{name} -->{mark}{end}"
