"""The summary of a fit, as text and as HTML. A table is rows of strings, the header first."""

import html
from collections.abc import Mapping, Sequence

from ._input import Array

Table = list[list[str]]

MOST_ROWS = 30


def table(corner: str, names: Sequence[str], columns: Mapping[str, Array]) -> Table:
    """Return a table of numbers with a row for each name, cut short if there are many."""
    body = [
        [name, *(f"{values[j]:.6g}" for values in columns.values())]
        for j, name in enumerate(names[:MOST_ROWS])
    ]
    if len(names) > MOST_ROWS:
        body.append([f"and {len(names) - MOST_ROWS} more", *[""] * len(columns)])
    return [[corner, *columns], *body]


def as_text(heading: Sequence[str], tables: Sequence[Table]) -> str:
    """Return the lines of the heading, and the tables in aligned columns."""
    blocks = ["\n".join(heading)]
    for rows in tables:
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ([name.ljust(first), *map(str.rjust, row, widths)] for name, *row in rows)
        blocks.append("\n".join("  ".join(line).rstrip() for line in lines))
    return "\n\n".join(blocks)


def as_html(heading: Sequence[str], tables: Sequence[Table]) -> str:
    """Return the same for a notebook, with the first line in bold and every string escaped."""

    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    title, *lines = map(html.escape, heading)
    markup = "".join(
        f"<table><thead>{row(head, 'th')}</thead>"
        f"<tbody>{''.join(row(cells, 'td') for cells in body)}</tbody></table>"
        for head, *body in tables
    )
    return f"<div><p><strong>{title}</strong><br>{'<br>'.join(lines)}</p>{markup}</div>"
