"""Plain-text tables for summaries."""

from collections.abc import Sequence


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column and any without a heading are text, and the others are numbers."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    sides = ["<" if index == 0 or not title else ">" for index, title in enumerate(header)]
    template = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    lines = (template.format(*row) for row in (header, *rows))
    return "\n".join(line.rstrip() for line in lines)
