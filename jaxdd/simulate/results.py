"""What runs return."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdd
from jaxdd.base.checks import positive
from jaxdd.base.trees import Frozen, is_traced, numpy_for
from jaxdd.base.types import Floats, Index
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
from jaxdd.simulate.report import Fact, as_html, as_line, counted
from jaxdd.simulate.status import FINISHED, Status, for_people, has_yielded, in_words

if TYPE_CHECKING:
    import xarray


class Outcome(Frozen):
    """The end of a run: of one system, or with a leading member axis of an ensemble."""

    system: System
    mechanisms: tuple[Mechanism, ...]
    method: str
    sum_used: str
    _status: Array

    @property
    def status(self) -> str | np.ndarray:
        """Why the run ended, in words: a string, or an array of them for an ensemble."""
        if is_traced(self._status):
            raise TypeError("status is text, so read it after jit or vmap has returned the result.")
        return in_words(self._status)

    @property
    def yielded(self) -> Array:
        """Whether the load made the motion endless: a flag, or one for each member."""
        xp = numpy_for(self)
        codes, burgers = xp.asarray(self._status), xp.asarray(self.system.burgers)
        return has_yielded(codes, self._last_load(xp), burgers)

    def to_xarray(self, *, physical: bool = False) -> "xarray.Dataset":
        """The result as labelled arrays, with the variables of its NetCDF file.

        Args:
            physical: convert to µm, MPa, ns and so on. That needs a material.

        Returns:
            A dataset whose dimensions include `member`, `dislocation` and `record`.

        Examples:
            >>> result = dd.relax(dd.random_ensemble(4, 8))
            >>> result.to_xarray().positions.dims
            ('member', 'dislocation', 'axis')
        """
        return jaxdd.open_dataset(self, physical=physical)

    def _last_load(self, xp: Any) -> Array:
        raise NotImplementedError

    def _facts(self) -> list[Fact]:
        raise NotImplementedError

    def _saved_states(self) -> list[tuple[dict[str, Any], System]]:
        raise NotImplementedError

    def __getitem__(self, index: Index) -> Self:
        picked = pick_members(self, self.system.members, index)
        return picked._with(system=with_units_of(self.system, picked.system))

    def __iter__(self) -> Iterator[Self]:
        return (self[member] for member in range(count_members(self, self.system.members)))

    def __repr__(self) -> str:
        try:
            verdicts, facts = verdicts_of(self), self._facts()
        except (TypeError, ValueError, IndexError):  # traced, or filled with something else by JAX
            return f"{type(self).__name__}(…)"
        return f"{type(self).__name__}({counted(verdicts)}; {as_line(facts, self.system.material)})"

    def _repr_html_(self) -> str | None:
        if repr(self).endswith("(…)"):
            return None
        settings = {
            "System": repr(self.system).removeprefix("System(")[:-1],
            "Protocol": getattr(self, "protocol", ""),
            "Method": self.method,
            "Mechanisms": ", ".join(each.label or type(each).__name__ for each in self.mechanisms),
        }
        material = self.system.material
        return as_html(type(self).__name__, verdicts_of(self), self._facts(), material, settings)


class History(Frozen):
    """Evenly spaced steps of a relaxation, first and last included.

    The arrays have the length R that was asked for; the last step is repeated to fill them.

    Attributes:
        steps: (R,), the number of each step.
        force_evaluations: (R,), up to then.
        energy: (R,), in Db².
        mean_speed: (R,), that the forces would give, in Db/B.
        max_force: (R,), the largest glide force, in Db.
        positions: (R, N, 2), in b.

    Examples:
        >>> dd.relax(dd.random_system(8), history=50).history.positions.shape
        (50, 8, 2)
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
    """The result of `relax`.

    For an ensemble, each array has a leading member axis, and `result[i]` is one member.

    Attributes:
        system: the final state, with unwrapped positions. One that has left has an empty slot,
            whose position shows where.
        status: why it ended, in words. `converged` and `yielded` are flags for two of those.
        start_positions: (N, 2), where the dislocations began, in b.
        start_burgers: (N, 2), their Burgers vectors then, in b.
        energy: that of `system` under `stress`, with the load's term for any that have left, in
            Db².
        max_force: the largest glide force on a free dislocation, in Db.
        escaped: (N,) of bool, true for those that were driven off into an open direction.
        steps: the steps taken.
        force_evaluations: the sums of the forces that those took. Hessians are not counted.
        sum_used: how the pairs were summed, "direct" or "ewald".
        history: a `History`, if one was asked for; else None.
        reactions: with a surface or boundaries that absorb, the `Reactions` that log the exits;
            else None.
        method: its name, or the solver with its options.
        stress: the applied (2, 2) tensor, in D.
        tol: the tolerance of the force, in Db.
        max_steps: the most steps allowed.
        mechanisms: those of the run.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> result = dd.relax(dipole)
        >>> print(result.status, result.system.positions.round(2).tolist(), result.escaped)
        converged [[4.0, 3.0], [1.0, 0.0]] [False False]
    """

    start_positions: Array
    energy: Array
    max_force: Array
    steps: Array
    force_evaluations: Array
    history: History | None
    reactions: Reactions | None
    start_burgers: Array
    escaped: Array
    stress: Array
    tol: Array
    max_steps: Array
    method: str
    _leaves = (
        *("system", "start_positions", "energy", "max_force", "_status", "steps"),
        *("force_evaluations", "history", "stress", "tol", "max_steps", "mechanisms"),
        *("reactions", "start_burgers", "escaped"),
    )
    _static = ("method", "sum_used")

    @property
    def converged(self) -> Array:
        """Whether `max_force` came below `tol`: a flag, or one for each member."""
        return self._status == int(Status.CONVERGED)

    def _last_load(self, xp: Any) -> Array:
        return xp.asarray(self.stress)

    def _facts(self) -> list[Fact]:
        escaped = np.asarray(self.escaped).sum(axis=-1)
        left = 0 if self.reactions is None else self.reactions.count
        return [
            Fact("energy", "energy", self.energy, "D b^2"),
            Fact("max_force", "largest force", self.max_force, "D b"),
            *[Fact("escaped", "dislocations that escaped", escaped)] * bool(escaped.any()),
            *[Fact("exits", "dislocations that left", left)] * bool(np.asarray(left).any()),
            Fact("steps", "steps", self.steps),
        ]

    def _saved_states(self) -> list[tuple[dict[str, Any], System]]:
        if self.history is None:
            return []
        steps, places = np.unique(self.history.steps, return_index=True)

        def state(positions: np.ndarray) -> System:
            has_arrived = np.all(positions == self.system.positions, axis=1, keepdims=True)
            burgers = np.where(has_arrived, self.system.burgers, self.start_burgers)
            return self.system._with(positions=positions, burgers=burgers)

        return [
            ({"step": step}, state(positions))
            for step, positions in zip(
                steps.tolist(), np.asarray(self.history.positions)[places], strict=True
            )
        ]


class Evolution(Outcome):
    """The result of `evolve` and `deform`.

    For an ensemble, each array has a leading member axis, and `result[i]` is one member. The curves
    have the length R that was asked for; the final state is repeated to fill them.

    Attributes:
        system: the final state, with unwrapped positions.
        status: why it ended, in words. It has done its job if it has `finished` or `yielded`.
        start_positions: (N, 2), where the dislocations began, in b.
        time: (R,), in B/D; zero in a run without time.
        stress: (R,), the protocol's τ, in D.
        strain: (R,), the plastic strain.
        energy: (R,), with the work of the load, in Db².
        mean_speed: (R,), of the free dislocations, in Db/B.
        positions: (R, N, 2), in b, if they were kept; else None.
        end_time: at the final state, in B/D.
        end_stress: τ at the final state, in D.
        end_strain: the plastic strain at the final state.
        events: the avalanches of a quasi-static run, as `Events`; else None.
        reactions: if mechanisms have events, their `Reactions`; else None.
        start_burgers: with reactions, the (N, 2) Burgers vectors at the start.
        burgers: with reactions, those along the kept positions, (R, N, 2).
        steps: the steps taken.
        force_evaluations: the sums of the forces that those took.
        sum_used: how the pairs were summed, "direct" or "ewald".
        method: its name, or the solver with its options.
        protocol: with its settings, as text.
        direction: (2, 2); the applied tensor is bias + stress·direction.
        bias: (2, 2), in D.
        area: that the strain is averaged over, in b².
        mobility: in 1/B.
        max_steps: the most steps allowed.
        mechanisms: those of the run, in their last state.
        modulus: stress over elastic strain, in D: a spring's stiffness, or else the material's; or
            None.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> run = dd.evolve(dipole, t_end=100, times=[1, 10, 100])
        >>> print(run.finished, run.time, run.positions.shape)
        True [  1.  10. 100.] (3, 2, 2)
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
        """Whether the run reached an end that was asked for. See also `yielded`."""
        return (self._status >= int(min(FINISHED))) & (self._status <= int(max(FINISHED)))

    @property
    def flow_stress(self) -> Array:
        """The stress at which the motion became endless, in D; NaN if it did not."""
        return jnp.where(self._status == int(Status.UNBOUNDED), self.end_stress, jnp.nan)

    @property
    def total_strain(self) -> Array:
        """(R,), the elastic plus the plastic strain. It needs a `modulus`."""
        if self.modulus is None:
            raise ValueError(
                "The total strain needs an elastic modulus; give the system a material, or load it "
                "through a Spring."
            )
        return self.strain + self.stress / self.modulus[..., None]

    @property
    def density(self) -> Array:
        """(R,), the dislocations per b²."""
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

    def yield_stress(self, offset: float = 0.002) -> Floats:
        """The stress at which the plastic strain has first changed by `offset`.

        Args:
            offset: a plastic strain.

        Returns:
            A stress in D, or one for each member; NaN if the strain is not reached. It is
            interpolated on the saved curves, and so is also NaN if those begin too late.

        Examples:
            >>> single = dd.System([[0, 0]], [[1, 0]])
            >>> run = dd.deform(single, dd.Ramp(1e-4, until_stress=0.05), area=1000)
            >>> print(f"{run.yield_stress():.2f}")
            0.02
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

    def _last_load(self, xp: Any) -> Array:
        bias, stress, direction = map(xp.asarray, (self.bias, self.end_stress, self.direction))
        return bias + stress[..., None, None] * direction

    def _facts(self) -> list[Fact]:
        time = np.asarray(self.end_time)
        facts = [Fact("end_time", "time", time, "B/D")] * bool(time.any())
        if np.any(self.yielded) and not time.any():
            flow = np.where(self.yielded, self.end_stress, np.nan)
            facts.append(Fact("flow_stress", "flow stress", flow, "D"))
        if not (facts and facts[-1].name == "flow_stress" and np.all(self.yielded)):
            facts.append(Fact("end_stress", "last stress", self.end_stress, "D"))
            facts.append(Fact("end_strain", "plastic strain", self.end_strain))
        if self.system.material is not None and np.isfinite(proof := self.yield_stress()).any():
            facts.append(Fact("yield_stress", "0.2% yield stress", proof, "D"))
        if self.events is not None:
            facts.append(Fact("events", "avalanches", self.events.count))
        if self.reactions is not None:
            present = np.asarray(self.system.burgers).any(axis=-1).sum(axis=-1)
            facts.append(Fact("dislocations", "dislocations at the end", present))
            facts.append(Fact("reactions", "reactions", self.reactions.count))
        return [*facts, Fact("steps", "steps", self.steps)]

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


def verdicts_of(result: Outcome) -> np.ndarray:
    """How each member ended, in words for people."""
    return for_people(result.status, result.yielded, isinstance(result, Evolution))


def saved_states(result: Outcome) -> list[tuple[dict[str, Any], System]]:
    """The states along one run, each once, with the step or the time and stress of each."""
    return result._saved_states()


def with_trimmed_logs(result: Any) -> Any:
    logs = {name: getattr(result, name, None) for name in ("events", "reactions")}
    return result._with(**{name: trimmed(log) for name, log in logs.items() if log is not None})
