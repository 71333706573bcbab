"""What runs in time or under a load return."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import positive, real_array
from jaxdd.base.derivatives import variation
from jaxdd.base.errors import MissingValueError
from jaxdd.base.host import beside_its_data
from jaxdd.base.quantities import SHOWN, plain
from jaxdd.base.trees import is_traced, numpy_for, values_of
from jaxdd.base.types import Floats, Quantities
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.material import elastic_modulus
from jaxdd.mechanisms.boundary_load import BoundaryLoad
from jaxdd.mechanisms.concentration import is_concentration
from jaxdd.mechanisms.roles import Roles
from jaxdd.mechanisms.stress_field import was_direction
from jaxdd.model.system import System, with_material
from jaxdd.results.earlier import cell_before
from jaxdd.results.integrals import Curves, means_between, stress_at_offset, work_along
from jaxdd.results.logs import Events, Reactions, leading_sources, of_paths_under_way
from jaxdd.results.outcome import Outcome, facts_of_marked, row_of
from jaxdd.results.report import Fact, note_on_sources
from jaxdd.results.samples import SampledCurve, sampled
from jaxdd.results.status import FINISHED, Status

CURVES = (
    "time",
    "stress",
    "strain",
    "energy",
    "mean_speed",
    "stress_integral",
    "strain_integral",
)
# It resolves onto slip at every usual angle.
_GENERAL_STRESS = np.array([[0.83, 1, 0], [1, 0, 0], [0, 0, 0]])


class Evolution(Outcome):
    """The result of `evolve` and `deform`.

    For an ensemble, each array has a leading member axis, and `result[i]` is one member. The curves
    have the length R that was asked for; the final state is repeated to fill them.

    Attributes:
        system: the final state, with unwrapped positions.
        status: why it ended, in words. It has done its job if it has `finished` or `yielded`.
        start_positions: (N, 2), where the dislocations began, in b.
        time: (R,), in B/D; zero in a run without time.
        stress: (R,), the load factor τ, in D: σxy in `Shear`, and σxx in `Tension`.
        strain: (R,), the plastic strain.
        energy: (R,), with the work of the load, in Db².
        mean_speed: (R,), of the free dislocations, in Db/B.
        stress_integral: (R,), of τ over the time since the run began, in B. It is summed over
            every step, and so has a useful derivative where `stress` is a sawtooth.
        strain_integral: (R,), the same of the plastic strain, in B/D.
        positions: (R, N, 2), in b, if they were kept; else None.
        end_time: at the final state, in B/D.
        end_stress: τ at the final state, in D.
        end_strain: the plastic strain at the final state.
        events: the avalanches of a quasi-static run, as `Events`; else None. For the `Event`s of
            mechanisms, see `reactions`.
        reactions: the log of nucleations, annihilations, exits and other mechanisms' events, as
            `Reactions`; None if no mechanism has events.
        start_burgers: with reactions, the (N, 2) Burgers vectors at the start.
        burgers: with reactions, those along the kept positions, (R, N, 2).
        steps: the steps taken.
        force_evaluations: the sums of the forces that those took.
        sum_used: how the pairs were summed, "direct", "ewald" or "multipole".
        method: its name, or the solver with its options.
        protocol: with its settings, as text.
        direction: (2, 2), or (3, 3) with screws; the applied tensor is bias + stress·direction.
            Under a `StressField` it is zero,
            and the last of the `mechanisms` is that field at the last τ.
        bias: likewise, the constant prestress, in D.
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
    stress: Array = cast(Array, SampledCurve())
    strain: Array = cast(Array, SampledCurve())
    energy: Array = cast(Array, SampledCurve())
    mean_speed: Array = cast(Array, SampledCurve())
    stress_integral: Array
    strain_integral: Array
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
    # With reactions: where the last dislocations' paths began, and the reactions before each point.
    _path_starts: Array | None
    _saved_reactions: Array | None
    method: str
    protocol: str
    _leaves = (
        *("system", "start_positions", "time", "stress", "strain", "energy", "mean_speed"),
        *("positions", "end_time", "end_stress", "end_strain", "events", "_status", "steps"),
        *("force_evaluations", "direction", "bias", "area", "mobility", "max_steps", "mechanisms"),
        *("reactions", "start_burgers", "burgers", "modulus", "_start_strain", "_used_fast_sum"),
        *("stress_integral", "strain_integral", "_path_starts", "_saved_reactions"),
    )
    _static = ("method", "protocol", "_expects_fast_sum")

    @property
    @beside_its_data
    def finished(self) -> Array:
        """Whether the run reached an end that was asked for. See also `yielded`."""
        return (self._status >= int(min(FINISHED))) & (self._status <= int(max(FINISHED)))

    @property
    @beside_its_data
    def flow_stress(self) -> Array:
        """The stress at which the motion became endless, in D; NaN if it did not."""
        return jnp.where(self._status == int(Status.UNBOUNDED), self.end_stress, jnp.nan)

    @property
    @beside_its_data
    def total_strain(self) -> Array:
        """(R,), the elastic plus the plastic strain. It needs a `modulus`."""
        return sampled(self, "total_strain", self._total_strain())

    def _total_strain(self) -> Array:
        if self.modulus is None:
            raise MissingValueError(
                "The total strain needs an elastic modulus; give the system a material, or load it "
                "through a Spring."
            )
        return self._field("strain") + self._field("stress") / self.modulus[..., None]

    @property
    @beside_its_data
    def force(self) -> Array:
        """(R,), that of the grips, platens or tractions, per length of line, in Db.

        If they turn, it is the moment, in Db²; under a `KField`, the applied K, in D√b.
        """
        return sampled(self, "force", self._field("stress") * self._force_per_stress[..., None])

    @property
    @beside_its_data
    def displacement(self) -> Array:
        """(R,), elastic and plastic, on which `force` works: in b, or a rotation in radians."""
        per_strain = self.area / self._force_per_stress
        return sampled(self, "displacement", self._total_strain() * per_strain[..., None])

    @property
    def _force_per_stress(self) -> Array:
        if (load := load_on_faces(self)) is None:
            raise MissingValueError(
                "Only a Specimen under grips, platens, tractions or a KField has a force and a "
                "displacement. Read the stress and the total_strain."
            )
        return load._size

    @property
    def density(self) -> Array:
        """(R,), the dislocations per b²."""
        log, xp = self.reactions, numpy_for(self)
        first = self.system.burgers if self.start_burgers is None else self.start_burgers
        count = xp.any(xp.asarray(first) != 0, axis=-1).sum(axis=-1)[..., None]
        if log is not None:
            when, now = moments_of(self)
            is_used = xp.arange(when.shape[-1]) < xp.asarray(log.count)[..., None]
            so_far = xp.vectorize(_sum_until, signature="(n),(n),(m)->(m)")
            count = count + so_far(xp.where(is_used, when, np.inf), xp.asarray(log.added), now)
        area = xp.asarray(self.area)[..., None]
        density = xp.broadcast_to(count.astype(area.dtype) / area, self.time.shape)
        if is_traced(self.time):  # a count has no derivative of its own, by which to notice one
            return sampled(self, "density", density + 0 * variation(self.time))
        return density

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
        curves = self._curves()
        start = numpy_for(self).asarray(0.0 if self._start_strain is None else self._start_strain)
        return stress_at_offset(curves, start, positive("offset", offset))

    @property
    def work(self) -> Floats:
        """(R,), the work ∫ τ dε per volume since the first saved point, in D.

        ε is the total strain, or without a `modulus` the plastic strain. The work is exact wherever
        the protocol keeps one rate from a saved point to the next.
        """
        modulus = np.inf if self.modulus is None else self.modulus
        return work_along(self._curves(whole=True), 1 / numpy_for(self).asarray(modulus)[..., None])

    def mean_stress(
        self, *, times: Quantities | None = None, strains: Quantities | None = None
    ) -> Floats:
        """The means of the stress over intervals of time or of total strain.

        Unlike `stress`, they have useful derivatives in a run with events. They are exact if the
        edges are saved points, and otherwise interpolate `stress_integral` or `work`.

        Args:
            times: the K + 1 edges of the intervals, in B/D; or a row of them for each member.
            strains: or the edges as total strains, where the run first passes each.

        Returns:
            (K,), in D; NaN for an interval that the saved curves do not cover.

        Examples:
            >>> single = dd.System([[0, 0]], [[1, 0]])
            >>> run = dd.deform(single, dd.Ramp(1e-4, until_time=200), times=[0, 100, 200])
            >>> print(run.mean_stress(times=[0, 100, 200]).round(3))
            [0.005 0.015]
        """
        if (times is None) == (strains is None):
            raise ValueError(
                "mean_stress needs the edges of its intervals: either times or strains."
            )
        if times is None:
            along = numpy_for(self).asarray(self._total_strain())
            return means_between(self._edges("strains", strains, "1"), along, self.work)
        curves = self._curves(whole=True)
        return means_between(
            self._edges("times", times, "B/D"), curves.time, curves.stress_integral
        )

    def mean_strain(self, *, times: Quantities) -> Floats:
        """The means of the plastic strain over intervals of time, as for `mean_stress`.

        Args:
            times: the K + 1 edges of the intervals, in B/D; or a row of them for each member.

        Returns:
            (K,); NaN for an interval that the saved curves do not cover.

        Examples:
            >>> single = dd.System([[0, 0]], [[1, 0]])
            >>> run = dd.evolve(single, 100, stress=0.02, area=1000, times=[0, 100])
            >>> print(run.mean_strain(times=[0, 100]).round(4))
            [0.001]
        """
        curves = self._curves(whole=True)
        return means_between(
            self._edges("times", times, "B/D"), curves.time, curves.strain_integral
        )

    def _curves(self, *, whole: bool = False) -> Curves:
        """Return the curves; with `whole`, complain if its file lacked the integrals."""
        xp = numpy_for(self)
        curves = Curves(*(xp.asarray(self._field(name)) for name in Curves._fields))
        if whole and xp is np:
            is_sound = np.isfinite(curves.stress).all(axis=-1)
            lacks = np.isnan(curves.stress_integral).any(axis=-1) & is_sound
            why = "no integrals over time, since an earlier release stored"
            if lacks.all():
                raise MissingValueError(f"This result has {why} it; run it again.")
            if lacks.any():
                members = np.flatnonzero(lacks)[:10].tolist()
                warn_user(f"Members {members} have {why} them. They give NaN.")
        return curves

    def _edges(self, name: str, given: Any, unit: str) -> Any:
        edges = real_array(name, plain(name, given, unit, self.system.material))
        if edges.shape[:-1] not in ((), self.end_time.shape) or edges.shape[-1:] < (2,):
            raise ValueError(
                f"{name} must be the two or more edges of intervals, or a row of those for each "
                f"member, but has shape {edges.shape}."
            )
        if not is_traced(edges) and not (np.isfinite(edges).all() and np.diff(edges).all()):
            raise ValueError(f"{name} must be finite, and each must differ from the one before.")
        return edges

    def _last_load(self, xp: Any) -> Array:
        bias, stress, direction = map(xp.asarray, (self.bias, self.end_stress, self.direction))
        # Under a stress field the tensor is zero. Whatever slips then feels some shear.
        is_field = ~xp.any(direction != 0, axis=(-2, -1), keepdims=True)
        general = _GENERAL_STRESS[: bias.shape[-1], : bias.shape[-1]].astype(direction.dtype)
        direction = xp.where(is_field, general, direction)
        return bias + stress[..., None, None] * direction

    def _facts(self) -> list[Fact]:
        time = np.asarray(self.end_time)
        facts = [Fact("end_time", "time", time, "B/D")] if time.any() else []
        if np.any(self.yielded) and not time.any():
            flow = np.where(self.yielded, self.end_stress, np.nan)
            facts.append(Fact("flow_stress", "flow stress", flow, "D"))
        if not (facts and facts[-1].name == "flow_stress" and np.all(self.yielded)):
            facts.append(Fact("end_stress", "last stress", self.end_stress, "D"))
            facts.append(Fact("end_strain", "plastic strain", self.end_strain))
            if self.modulus is not None:
                total = self.end_strain + self.end_stress / self.modulus
                facts.append(Fact("total_strain", "total strain", total))
        if (load := load_on_faces(self)) is not None and self.modulus is not None:
            curves = {"force": self.force, "displacement": self.displacement}
            for key, curve in curves.items():
                name, unit = getattr(load.conjugates, key)
                if unit in SHOWN:
                    facts.append(Fact(f"end_{key}", f"last {name}", curve[..., -1], unit))
        if self.system.material is not None and np.isfinite(proof := self.yield_stress()).any():
            facts.append(Fact("yield_stress", "0.2% yield stress", proof, "D"))
        if self.events is not None:
            facts.append(Fact("events", "avalanches", self.events.count))
        if self.reactions is not None:
            present = np.asarray(self.system.burgers).any(axis=-1).sum(axis=-1)
            facts.append(Fact("dislocations", "dislocations at the end", present))
            facts.append(Fact("reactions", "reactions", self.reactions.count))
            if (leading := leading_sources(self.reactions.source)).any():
                facts.append(
                    Fact("leading_sources", "sources that made 90% of the dipoles", leading)
                )
        return [*facts, *facts_of_marked(self), Fact("steps", "steps", self.steps)]

    def _remark(self) -> str:
        if self.reactions is None:
            return ""
        return note_on_sources(leading_sources(self.reactions.source), sources_in(self.mechanisms))

    def _saved_state(self, number: int) -> System | None:
        if self.positions is None:
            return None
        burgers = self.system.burgers if self.burgers is None else row_of(self.burgers, number)
        state = self.system._with(positions=row_of(self.positions, number), burgers=burgers)
        log, counts = self.reactions, self._saved_reactions
        if state.cell._state and log is not None and counts is not None:
            is_later = jnp.arange(log.time.shape[-1]) >= jnp.asarray(counts)[..., number, None]
            state = state._with(cell=cell_before(self, is_later))
        if state.glide is None or log is None or counts is None or is_traced(values_of(counts)):
            return state
        count = np.asarray(values_of(counts))[..., number]
        return state._with(glide=of_paths_under_way(log, count, log._path_glide, state.glide))

    def _load_at(self, number: int | None) -> tuple[Any, Any]:
        xp = numpy_for(self)
        factor, time = (
            xp.asarray(getattr(self, f"end_{name}"))
            if number is None
            else xp.asarray(getattr(self, name))[..., number]
            for name in ("stress", "time")
        )
        return xp.asarray(self.bias) + factor[..., None, None] * xp.asarray(self.direction), time

    def _saved_states(self) -> list[tuple[dict[str, Any], System]]:
        if self.positions is None:
            return []
        positions, curves = np.asarray(self.positions), np.column_stack([self.time, self.stress])
        burgers = np.broadcast_to(
            self.system.burgers if self.burgers is None else self.burgers,
            (len(positions), *self.system.burgers.shape),
        )
        is_last = (positions == positions[-1]).all(axis=(1, 2)) & (curves == curves[-1]).all(axis=1)
        return [
            (
                {"time": time, "stress": stress},
                self.system._with(positions=positions[k], burgers=burgers[k]),
            )
            for k, (time, stress) in enumerate(curves[: np.argmax(is_last) + 1].tolist())
        ]


def load_on_faces(result: Evolution) -> BoundaryLoad | None:
    """Return the direction of a run, if that has a force and a displacement."""
    last: Any = result.mechanisms[-1] if result.mechanisms else None
    return (
        last
        if isinstance(last, BoundaryLoad) and was_direction(last) and not is_concentration(last)
        else None
    )


def moments_of(result: Evolution) -> tuple[Any, Any]:
    """Return when a run's reactions took place and its points were saved, on one rising scale.

    That is the time; or in a run without time, the size of the stress, which then only rises.
    """
    assert result.reactions is not None
    xp = numpy_for(result)
    has_time = xp.asarray(result.end_time)[..., None] > 0
    log, saved = (
        xp.where(has_time, xp.asarray(each.time), xp.abs(xp.asarray(each._field("stress"))))
        for each in (result.reactions, result)
    )
    return log, saved


def sources_in(mechanisms: Any) -> int:
    """Return the number of the built-in sources among a run's mechanisms."""
    sites = Roles(mechanisms).fixed_sources
    return sites.positions.shape[-2] if sites else 0


def _sum_until(times: Any, changes: Any, moments: Any) -> Any:
    xp = numpy_for(times, changes, moments)
    return xp.append(0, xp.cumsum(changes))[xp.searchsorted(times, moments, side="right")]


def in_material(content: Any, material: Any) -> Any:
    """Give a system or a result this material."""
    if not isinstance(content, Outcome):
        return with_material(content, material)
    content = content._with(system=with_material(content.system, material, keep_numbers=True))
    if isinstance(content, Evolution) and content.modulus is None and np.any(content.direction):
        return content._with(modulus=elastic_modulus(material, content.direction))
    return content
