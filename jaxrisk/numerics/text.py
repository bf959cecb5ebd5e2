"""What users read: results as tables in text, DataFrames and notebooks, and warnings."""

import html
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any

_MOST_ROWS, _MOST_COLUMNS = 60, 20


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column and any without a heading are text, and the others are numbers."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    sides = ["<" if index == 0 or not title else ">" for index, title in enumerate(header)]
    template = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    lines = (template.format(*row) for row in (header, *rows))
    return "\n".join(line.rstrip() for line in lines)


def data_frame(header: Sequence[str], rows: Any) -> Any:
    """The first column is the index."""
    import pandas as pd

    return pd.DataFrame([*map(list, rows)], columns=list(header)).set_index(header[0])


def notebook_table(result: Any) -> str:
    """A `_repr_html_` from `to_pandas`, with the result's `_heading` and `notes` if it has them.

    The classes keep a notebook from reading what stands between two dollar signs as a formula.
    """
    heading = getattr(result, "_heading", "").splitlines()
    notes = [f"Warning: {each}." for each in getattr(result, "warnings", ())]
    notes += [f"Note: {each}." for each in getattr(result, "notes", ())]
    frames = result._frames() if hasattr(result, "_frames") else [result.to_pandas()]
    options = {"max_rows": _MOST_ROWS, "max_cols": _MOST_COLUMNS, "float_format": "{:.6g}".format}
    above, below = ([f"<p>{html.escape(x)}</p>" for x in lines] for lines in (heading, notes))
    parts = [*above, *(frame.to_html(**options) for frame in frames), *below]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def without_accents(text: str) -> str:
    """For our own words in what is printed, which any console must be able to encode."""
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()


def warn_the_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the first line outside this package and JAX."""
    frame: Any = sys._getframe()
    depth, own = 1, ("jaxrisk.", "jax.", "equinox.")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(own):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
