"""What runs return."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import positive
from jaxdd.base.parts import describe
from jaxdd.base.trees import Frozen, is_traced, numpy_for
from jaxdd.elasticity.material import elastic_modulus
from jaxdd.elasticity.system import (
    System,
    count_members,
    pick_members,
    with_material,
    with_units_of,
)
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.simulate.logs import Events, Reactions, trimmed
from jaxdd.simulate.status import FINISHED, Status, in_words


class Outcome(Frozen):
    """The end of a run: of one system, or with a leading member axis of an ensemble."""

    system: System
    mechanisms: tuple[Mechanism, ...]
    sum_used: str
    _status: Array

    @property
    def status(self) -> Any:
        """Why the run ended, in words: a string, or an array of them for an ensemble."""
        if is_traced(self._status):
            raise TypeError("status is text, so read it after jit or vmap has returned the result.")
        return in_words(self._status)

    def _saved_states(self) -> list[tuple[dict[str, Any], System]]:
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        picked = pick_members(self, self.system.members, index)
        return picked._with(system=with_units_of(self.system, picked.system))

    def __iter__(self) -> Iterator[Self]:
        return (self[member] for member in range(count_members(self, self.system.members)))

    def _summary(self, *fields: str) -> str:
        try:
            status = self.status
        except (TypeError, ValueError):  # traced, or filled with something else by JAX
            return f"{type(self).__name__}(…)"
        if not isinstance(status, str):
            counts = Counter(status.ravel().tolist()).most_common()
            status = ", ".join(f"{n} {words}" for words, n in counts)
        values = ", ".join(f"{name}={describe(getattr(self, name))}" for name in fields)
        return f"{type(self).__name__}({status}; {values})"


class History(Frozen):
    """Evenly spaced steps of a relaxation, first and last included.

    The arrays have the length that was asked for; the last step is repeated to fill them.
    """

    steps: Array
    force_evaluations: Array
    energy: Array
    mean_speed: Array
    max_force: Array
    positions: Array
    _leaves = ("steps", "force_evaluations", "energy", "mean_speed", "max_force", "positions")

    def __repr__(self) -> str:
        return f"History({', '.join(self._leaves)}; shape {np.shape(self.steps)})"


class Relaxation(Outcome):
    """The result of `relax`. For an ensemble, `result[i]` is that of one member.

    Attributes:
        system: the final state, with unwrapped positions.
        start_positions: where the dislocations began.
        energy: that of `system` under `stress`, with the load's term for any that have left.
        max_force: the largest glide force on a free dislocation.
        converged, status: whether `max_force` came below `tol`, and why the run ended.
        steps, force_evaluations: the work done.
        sum_used: how the pairs were summed, "direct" or "ewald".
        history: a `History`, if one was asked for.
        reactions, start_burgers: where dislocations can leave, the `Reactions` that log those, and
            the Burgers vectors at the start. Else None.
        method, stress, tol, max_steps, mechanisms: the settings.
    """

    start_positions: Array
    energy: Array
    max_force: Array
    steps: Array
    force_evaluations: Array
    history: History | None
    reactions: Reactions | None
    start_burgers: Array | None
    stress: Array
    tol: Array
    max_steps: Array
    method: str
    _leaves = (
        *("system", "start_positions", "energy", "max_force", "_status", "steps"),
        *("force_evaluations", "history", "stress", "tol", "max_steps", "mechanisms"),
        *("reactions", "start_burgers"),
    )
    _static = ("method", "sum_used")

    @property
    def converged(self) -> Array:
        return self._status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        return self._summary("energy", "max_force", "steps")

    def _saved_states(self) -> list[tuple[dict[str, Any], System]]:
        if self.history is None:
            return []
        steps, places = np.unique(self.history.steps, return_index=True)
        first = self.system.burgers if self.start_burgers is None else self.start_burgers

        def state(positions: np.ndarray) -> System:
            has_arrived = np.all(positions == self.system.positions, axis=1, keepdims=True)
            burgers = np.where(has_arrived, self.system.burgers, first)
            return self.system._with(positions=positions, burgers=burgers)

        return [
            ({"step": step}, state(positions))
            for step, positions in zip(
                steps.tolist(), np.asarray(self.history.positions)[places], strict=True
            )
        ]


class Evolution(Outcome):
    """The result of `evolve` and `deform`. For an ensemble, `result[i]` is that of one member.

    Attributes:
        system: the final state, with unwrapped positions.
        start_positions: where the dislocations began.
        time, stress, strain, energy, mean_speed: the curves. They have the length that was asked
            for; the final state is repeated to fill them.
        total_strain, density: elastic plus plastic strain, and dislocations per area.
        positions: along the curves, if they were kept.
        end_time, end_stress, end_strain: at the final state.
        events: the `Events` of a quasi-static run.
        reactions, start_burgers, burgers: if mechanisms have events, their `Reactions`, and the
            Burgers vectors at the start and along the kept positions.
        finished, status: whether the run reached an end that was asked for, and why it ended.
        steps, force_evaluations: the work done.
        sum_used: how the pairs were summed, "direct" or "ewald".
        method, protocol, direction, bias, area, mobility, max_steps, mechanisms: the settings. The
            applied tensor is bias + stress·direction.
        modulus: stress over elastic strain: a spring's stiffness, or else the material's; or None.
    """

    start_positions: Array
    time: Array
    stress: Array
    strain: Array
    energy: Array
    mean_speed: Array
    positions: Array | None
    end_time: Array
    end_stress: Array
    end_strain: Array
    events: Events | None
    reactions: Reactions | None
    start_burgers: Array | None
    burgers: Array | None
    steps: Array
    force_evaluations: Array
    direction: Array
    bias: Array
    area: Array
    mobility: Array
    max_steps: Array
    modulus: Array | None
    _start_strain: Array | None  # None for 0
    method: str
    protocol: str
    _leaves = (
        *("system", "start_positions", "time", "stress", "strain", "energy", "mean_speed"),
        *("positions", "end_time", "end_stress", "end_strain", "events", "_status", "steps"),
        *("force_evaluations", "direction", "bias", "area", "mobility", "max_steps", "mechanisms"),
        *("reactions", "start_burgers", "burgers", "modulus", "_start_strain"),
    )
    _static = ("method", "protocol", "sum_used")

    @property
    def finished(self) -> Array:
        return (self._status >= int(min(FINISHED))) & (self._status <= int(max(FINISHED)))

    @property
    def flow_stress(self) -> Array:
        """The stress at which the motion became endless; NaN if it did not."""
        return jnp.where(self._status == int(Status.UNBOUNDED), self.end_stress, jnp.nan)

    @property
    def total_strain(self) -> Array:
        if self.modulus is None:
            raise ValueError(
                "The total strain needs an elastic modulus; give the system a material, or load it "
                "through a Spring."
            )
        return self.strain + self.stress / self.modulus[..., None]

    @property
    def density(self) -> Array:
        log, xp = self.reactions, numpy_for(self)
        first = self.system.burgers if self.start_burgers is None else self.start_burgers
        count = xp.any(xp.asarray(first) != 0, axis=-1).sum(axis=-1)[..., None]
        if log is not None:
            # Without time, the stress only rises.
            has_time = self.events is None and not self.protocol.startswith("Steps(")
            when, now = (xp.abs(x.time if has_time else x.stress) for x in (log, self))
            is_used = xp.arange(when.shape[-1]) < xp.asarray(log.count)[..., None]
            so_far = xp.vectorize(_sum_until, signature="(n),(n),(m)->(m)")
            count = count + so_far(xp.where(is_used, when, np.inf), xp.asarray(log.added), now)
        area = xp.asarray(self.area)[..., None]
        return xp.broadcast_to(count.astype(area.dtype) / area, self.time.shape)

    def yield_stress(self, offset: float = 0.002) -> Any:
        """The stress at which the plastic strain has first changed by `offset`; NaN if it has not.

        It is interpolated on the saved curves, and so is also NaN if those begin too late.
        """
        offset, stress = positive("offset", offset), np.asarray(self.stress)
        start = np.asarray(0.0 if self._start_strain is None else self._start_strain)
        gained = np.abs(np.asarray(self.strain) - start[..., None])
        first = np.maximum(np.argmax(gained >= offset, axis=-1, keepdims=True), 1)
        around = np.minimum(np.concatenate([first - 1, first], axis=-1), stress.shape[-1] - 1)
        (low, high), (before, after) = (
            np.moveaxis(np.take_along_axis(curve, around, -1), -1, 0) for curve in (gained, stress)
        )
        part = (offset - low) / np.where((low < offset) & (high >= offset), high - low, np.nan)
        return before + part * (after - before)

    def __repr__(self) -> str:
        return self._summary("end_time", "end_stress", "end_strain", "steps")

    def _saved_states(self) -> list[tuple[dict[str, Any], System]]:
        if self.positions is None:
            return []
        positions, curves = np.asarray(self.positions), np.column_stack([self.time, self.stress])
        burgers = np.broadcast_to(
            self.system.burgers if self.burgers is None else self.burgers, positions.shape
        )
        is_last = (positions == positions[-1]).all(axis=(1, 2)) & (curves == curves[-1]).all(axis=1)
        return [
            (
                {"time": time, "stress": stress},
                self.system._with(positions=positions[k], burgers=burgers[k]),
            )
            for k, (time, stress) in enumerate(curves[: np.argmax(is_last) + 1].tolist())
        ]


def _sum_until(times: Any, changes: Any, moments: Any) -> Any:
    xp = numpy_for(times, changes, moments)
    return xp.append(0, xp.cumsum(changes))[xp.searchsorted(times, moments, side="right")]


def in_material(content: Any, material: Any) -> Any:
    """A system or a result, with this material."""
    if not isinstance(content, Outcome):
        return with_material(content, material)
    content = content._with(system=with_material(content.system, material))
    if isinstance(content, Evolution) and content.modulus is None:
        return content._with(modulus=elastic_modulus(material, content.direction))
    return content


def saved_states(result: Outcome) -> list[tuple[dict[str, Any], System]]:
    """The states along one run, each once, with the step or the time and stress of each."""
    return result._saved_states()


def with_trimmed_logs(result: Any) -> Any:
    logs = {name: getattr(result, name, None) for name in ("events", "reactions")}
    return result._with(**{name: trimmed(log) for name, log in logs.items() if log is not None})
