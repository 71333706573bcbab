"""What happened along a run."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdd.base.parts import describe
from jaxdd.base.trees import Frozen, numpy_for


class Log(Frozen):
    """Rows in a fixed room, of which `count` are used."""

    count: Array

    def __repr__(self) -> str:
        return f"{type(self).__name__}(count={describe(self.count)})"


class Events(Log):
    """The avalanches of a quasi-static run that came to rest, in order.

    Attributes:
        count: how many there are. In an ensemble, the arrays are padded with zeros beyond it.
        stress: at which each one ran.
        strain_before: the strain when it began.
        strain: the strain that it added.
        energy: what drag dissipated in it.
    """

    stress: Array
    strain_before: Array
    strain: Array
    energy: Array
    _leaves = ("count", "stress", "strain_before", "strain", "energy")


class Reactions(Log):
    """The events of a run's mechanisms, such as annihilations, nucleations and exits, in order.

    Attributes:
        count: how many there are. In an ensemble, the arrays are padded beyond it.
        time, stress, position: when and where each took place. A quasi-static run has no time.
        mechanism: the number of its mechanism among those of the run.
        nucleated, source: whether it was a nucleation, and the number of its source; else −1.
        touched, slots: how many slots it changed, and the first two; −1 for one less.
        added: by how many it changed the number of dislocations.
        strain, energy: the jump that it made in the run's curves.
        exited: whether one dislocation left, at a surface or into a grain boundary.
        slip_step: the net Burgers vector that it took out, which is the step that an exit leaves.
    """

    time: Array
    stress: Array
    position: Array
    source: Array
    slots: Array
    strain: Array
    energy: Array
    mechanism: Array
    touched: Array
    added: Array
    slip_step: Array
    _leaves = (
        *("count", "time", "stress", "position", "source", "slots", "strain", "energy"),
        *("mechanism", "touched", "added", "slip_step"),
    )

    @property
    def nucleated(self) -> Array:
        return self.source >= 0

    @property
    def exited(self) -> Array:
        return (self.added == -1) & (self.touched == 1)


def reactions_in(summary: dict[str, Any], found: dict[str, Any]) -> Reactions | None:
    """From the summary and the tables of a run."""
    if "reactions" not in found:
        return None
    xp, log = numpy_for(found), dict(found["reactions"])
    is_used = xp.arange(len(log["time"])) < summary["reactions"]
    log |= {name: xp.where(is_used, log[name], -1) for name in ("source", "mechanism")}
    return Reactions._of(count=summary["reactions"], **log)


def padded(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A member's array, as long as that of another whose slots or logs grew more."""
    if array.shape == shape:
        return array
    is_number = name.endswith(("source", "mechanism"))
    widths = [(0, wanted - have) for have, wanted in zip(array.shape, shape, strict=True)]
    return np.pad(array, widths, constant_values=-1 if is_number else 0)


def stacked(results: Sequence[Any]) -> Any:
    """Those of members, along a new leading axis."""

    def joined(path: Any, *leaves: Any) -> np.ndarray:
        shapes, name = {np.shape(leaf) for leaf in leaves}, jax.tree_util.keystr(path)
        if len(shapes) == 1:
            return np.stack(leaves)
        shape = tuple(map(max, *shapes))
        return np.stack([padded(name, leaf, shape) for leaf in leaves])

    return jax.tree.map_with_path(joined, *results)


def trimmed(log: Any) -> Any:
    """Cut to the longest that a member has."""
    rows = (slice(None),) * np.ndim(log.count) + (slice(int(np.max(log.count))),)
    columns = {name: np.asarray(getattr(log, name))[rows] for name in log._leaves[1:]}
    return log._with(**jax.device_put(columns))
