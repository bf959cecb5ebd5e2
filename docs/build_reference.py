"""Writes reference.md from the docstrings: `python docs/build_reference.py`."""

import inspect
import re
import textwrap
from pathlib import Path

import jaxrisk as rk

PAGE = Path(__file__).with_name("reference.md")
HEAD = """# Reference

Every public name, from its docstring; `python docs/build_reference.py` writes this page. The tests
run each example and check the value in its comment. The examples start from:

```python
from pathlib import Path

import jax
import numpy as np
import scipy.stats

import jaxrisk as rk
from jaxrisk import copulas, margins, volatility

rk.enable_x64()
```
"""
TOPICS = {
    "Models": ("aggregation", "margins", "copulas"),
    "Measures": ("measures",),
    "Fitting, forecasts and checks": ("fitting",),
    "Files": ("io",),
    "Precision": ("numerics",),
}
MODULES = {
    "Margins": "margins",
    "Copulas": "copulas",
    "Volatility": "volatility",
    "Data": "rk.datasets",
    "Plots": "rk.plot",
}
# Users get these from a function, or subclass them.
NOT_CALLED = (
    rk.Risk,
    rk.Copula,
    rk.Fit,
    rk.Table,
    rk.Losses,
    rk.AccuracyError,
    rk.AccuracyWarning,
    rk.DataError,
)


def arguments(value):
    if value in NOT_CALLED or isinstance(value, property) or not callable(value):
        return ""
    signature = inspect.signature(value.__init__ if inspect.isclass(value) else value)
    kept = [
        each.replace(annotation=each.empty)
        for name, each in signature.parameters.items()
        if name != "self"
    ]
    shown = str(inspect.Signature(kept))
    return re.sub(r"<class '[\w.]*?(\w+)'>", r"\1", shown)


def methods(kind):
    """Its own, and those from a base that is not public."""
    bases = [base for base in NOT_CALLED if base is not kind and issubclass(kind, base)]
    for name in dir(kind):
        is_own = not (name.startswith(("_", "tree_")) or any(hasattr(b, name) for b in bases))
        member = getattr(kind, name) if is_own else None
        is_ours = callable(member) or isinstance(member, property) or hasattr(member, "func")
        if is_ours and not issubclass(kind, Exception) and name != "dim":
            yield f"- `{name}{arguments(member)}`: {' '.join(inspect.getdoc(member).split())}"


def entry(prefix, name, value):
    title = f"### `{prefix}.{name}{arguments(value)}`"
    if value.__name__ != name:
        return f"{title}\n\nThe same as `{prefix}.{value.__name__}`.\n"
    text, _, example = inspect.getdoc(value).partition("\n\nExample:\n")
    text = re.sub(r"\n {4}(\w+Error):", r"\n- `\1`:", text)
    code = f"```python\n{textwrap.dedent(example)}\n```" if example else ""
    listed = "\n".join(methods(value)) if inspect.isclass(value) else ""
    return "\n\n".join(filter(None, [title, text, listed, code])) + "\n"


def page():
    parts, names = [HEAD], {name: getattr(rk, name) for name in rk.__all__}
    names = {name: value for name, value in names.items() if not inspect.ismodule(value)}
    for topic, packages in TOPICS.items():
        parts.append(f"## {topic}\n")
        own = (name for name in names if names[name].__module__.split(".")[1] in packages)
        parts += [entry("rk", name, names[name]) for name in own]
    for topic, prefix in MODULES.items():
        module = getattr(rk, prefix.removeprefix("rk."))
        parts.append(f"## {topic}\n")
        parts += [entry(prefix, name, getattr(module, name)) for name in module.__all__]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
