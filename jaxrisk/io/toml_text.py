"""Nested dictionaries as TOML, with exact numbers and one line for each row of a matrix."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

_WIDTH = 100


def as_toml(table: dict[str, Any]) -> str:
    """Keys must be bare words. A list of dictionaries becomes an array of tables."""
    return "\n".join(_lines(table, "")) + "\n"


def _lines(table: dict[str, Any], prefix: str) -> Iterator[str]:
    for key, value in table.items():
        if not _tables_in(value):
            yield f"{key} = {_value(value)}"
    for key, value in table.items():
        for inner in _tables_in(value):
            yield f"\n[{prefix}{key}]" if inner is value else f"\n[[{prefix}{key}]]"
            yield from _lines(inner, f"{prefix}{key}.")


def _tables_in(value: Any) -> list[dict[str, Any]]:
    if isinstance(value, dict):
        return [value]
    return value if isinstance(value, list) and value and isinstance(value[0], dict) else []


def _value(value: Any) -> str:
    if isinstance(value, str):
        # JSON's escapes are TOML's, which also wants one for DEL.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if not isinstance(value, list):
        return repr(value)
    if value and isinstance(value[0], list):
        return "[\n" + "".join(f"    {row!r},\n" for row in value) + "]"
    if len(text := repr(value)) <= _WIDTH - 20:
        return text
    rows = textwrap.wrap(text[1:-1], _WIDTH - 4, break_on_hyphens=False)
    return "[\n" + "".join(f"    {row}\n" for row in rows) + "]"
