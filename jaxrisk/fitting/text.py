"""Plain-text tables and names for summaries."""

from collections.abc import Sequence
from typing import Any

from jaxrisk.copulas.rotated import Rotated
from jaxrisk.margins.spliced import Spliced


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column and any without a heading are text, and the others are numbers."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    sides = ["<" if index == 0 or not title else ">" for index, title in enumerate(header)]
    lines = (
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True)
        )
        for row in (header, *rows)
    )
    return "\n".join(line.rstrip() for line in lines)


def family_name(family: Any) -> str:
    """Of a class or a model."""
    if isinstance(family, type):
        return family.__name__
    if isinstance(family, Rotated):
        return rotated_name(family_name(family.copula), family.degrees)
    if isinstance(family, Spliced):
        return f"Spliced({family_name(family.body)}, {family_name(family.tail)})"
    if hasattr(family, "components"):
        return f"Mixture({', '.join(map(family_name, family.components))})"
    return type(family).__name__


def rotated_name(name: str, degrees: int) -> str:
    return f"{name} rotated {degrees}" if degrees else name
