"""The small tables by which objects show themselves in a notebook."""

from collections.abc import Sequence
from html import escape

_MOST_ROWS = 20
# Jupyter would otherwise typeset what lies between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


def html_table(title: str, rows: Sequence[Sequence[object]], headings: Sequence[str] = ()) -> str:
    """Everything is shown as text."""
    lines = [_row("th", headings)] if headings and rows else []
    lines += [_row("td", row) for row in rows[:_MOST_ROWS]]
    if len(rows) > _MOST_ROWS:
        lines.append(_row("td", [f"and {len(rows) - _MOST_ROWS:,} more"]))
    table = f"<table>{''.join(lines)}</table>" if lines else ""
    return f'<div class="{_NO_MATHS}"><strong>{escape(title)}</strong>{table}</div>'


def _row(tag: str, cells: Sequence[object]) -> str:
    inner = (f'<{tag} style="text-align:left">{escape(str(cell))}</{tag}>' for cell in cells)
    return f"<tr>{''.join(inner)}</tr>"
