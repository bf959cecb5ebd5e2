"""The axes that a plot draws on."""

from matplotlib.axes import Axes


def axes_of(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # picks a backend, which given axes do not need

    return pyplot.subplots(layout="constrained")[1]
