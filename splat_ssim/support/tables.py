"""Tables that read well both in a terminal and as Markdown."""

from __future__ import annotations

from typing import Mapping, Sequence


def markdown_table(rows: Sequence[Mapping[str, str]]) -> str:
    """Each row maps the columns' titles to its cells. Only the first column is aligned left."""
    titles = list(rows[0])
    lines = [titles, *([row[title] for title in titles] for row in rows)]
    first_width, *widths = (max(map(len, column)) for column in zip(*lines))

    text = []
    for first, *others in lines:
        cells = [first.ljust(first_width), *map(str.rjust, others, widths)]
        text.append(f"| {' | '.join(cells)} |")
    rules = ["-" * (first_width + 2), *("-" * (width + 1) + ":" for width in widths)]
    text.insert(1, f"|{'|'.join(rules)}|")
    return "\n".join(text)
