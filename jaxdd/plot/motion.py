"""A trajectory as an animation."""

from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from jaxdd.base.checks import whole_number
from jaxdd.base.host import beside_its_data
from jaxdd.plot.glyphs import empty_glyphs, kinds_of
from jaxdd.plot.states import (
    add_legend,
    frame,
    mechanisms_of,
    one_system,
    region_with,
)
from jaxdd.plot.style import new_axes, unit_of
from jaxdd.results.evolution import Evolution
from jaxdd.results.outcome import Outcome, saved_states
from jaxdd.results.relaxation import Relaxation


class _Animation(FuncAnimation):
    def _repr_html_(self) -> str:
        return self.to_jshtml()


@beside_its_data
def animation(
    result: Relaxation | Evolution, ax: Axes | None = None, *, frames: int = 80
) -> FuncAnimation:
    """Animate the saved states of one run.

    Args:
        result: a single system's relaxation with a history, or its run with kept positions.
        ax: the Axes to draw on; by default those of a new figure.
        frames: the largest number of frames.

    Returns:
        An animation, which plays in a notebook.

    Examples:
        >>> result = dd.relax(dd.random_system(8), history=True)
        >>> dd.plot.animation(result, frames=4).save("relaxation.gif", writer="pillow")
    """
    system = one_system(result)
    states = saved_states(result) if isinstance(result, Outcome) else []
    if not states:
        raise ValueError(
            "An animation needs saved positions: relax with a history, or evolve or deform with "
            "keep_positions."
        )
    indices = np.linspace(0, len(states) - 1, whole_number("frames", frames, 2)).round().astype(int)
    labels, shown = zip(*(states[index] for index in np.unique(indices)), strict=True)
    positions = np.array([state.positions for state in shown])
    burgers = np.array([state.burgers for state in shown])
    kinds = kinds_of(burgers)
    everywhere = system._with(positions=positions.reshape(-1, 2), burgers=np.concatenate(burgers))
    region, is_new = region_with(mechanisms_of(result), everywhere), ax is None
    axes = new_axes(ax, (4.4, 4.8))
    for each in mechanisms_of(result):
        each.draw(axes, region.wrapped)
    glyphs = empty_glyphs(axes, kinds)
    frame(axes, system, region)
    add_legend(axes)

    def worded(name: str, value: float) -> str:
        if system.material is None or name == "step":
            return f"{name} {value:.4g}"
        factor, unit = unit_of(system, "B/D" if name == "time" else "D", value)
        return f"{name} {factor * value:.4g} {unit}"

    def draw(k: int) -> list[Any]:
        for kind, markers in glyphs.items():
            markers.set_data(*region.wrapped(positions[k, kinds[k] == kind]).T)
        axes.set_title(", ".join(worded(name, value) for name, value in labels[k].items()))
        return list(glyphs.values())

    draw(0)
    if is_new:
        from matplotlib import pyplot

        # Fix the layout so that the frames do not jitter, and close the figure so that a notebook
        # does not also show it as a still.
        for _ in range(2):  # a fixed aspect ratio takes a second pass
            axes.figure.draw_without_rendering()
        axes.figure.set_layout_engine("none")
        pyplot.close(axes.figure)
    return _Animation(axes.figure, draw, len(shown), interval=80)
