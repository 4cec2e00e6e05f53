"""What every plot needs."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # chooses a window system, so is imported only if needed

    return pyplot.subplots(layout="constrained")[1]


def plain(text: object) -> str:
    """Text as it stands: matplotlib reads what is between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")
