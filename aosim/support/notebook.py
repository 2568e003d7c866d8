"""The HTML form in which a result shows itself in a notebook."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from aosim.errors import printable


def html_form(
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    warnings: Iterable[str],
    png: bytes = b"",
) -> str:
    """A table, any warnings and any picture. The notebook's own style applies to them."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(printable(x))}</{tag}>" for x in cells) + "</tr>"

    body = "".join(row("td", cells) for cells in rows)
    parts = [f"<table><thead>{row('th', headings)}</thead><tbody>{body}</tbody></table>"]
    parts += [f"<p><b>Warning:</b> {escape(printable(x))}</p>" for x in warnings]
    if png:
        source = "data:image/png;base64," + base64.b64encode(png).decode()
        parts.append(f'<img alt="Maps of the result" width="900" src="{source}">')
    return f"<div>{''.join(parts)}</div>"
