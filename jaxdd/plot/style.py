"""What all figures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


def draw_lines(ax: Axes, x: Any, y: Any, colour: str, label: str | None = None) -> None:
    """One curve, or the first in full and those of the other members faintly."""
    x, y = np.atleast_2d(np.asarray(x)), np.atleast_2d(np.asarray(y))
    ax.plot(x[1:].T, y[1:].T, color=colour, linewidth=0.6, alpha=0.3)
    ax.plot(x[0], y[0], color=colour, label=label)
