"""Curvature of the energy: the Hessian, soft modes, stability and compliance."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.analysis.large_modes import softest_by_iteration
from jaxdd.base.checks import per_member, positive, whole_number
from jaxdd.base.compiling import is_tracing
from jaxdd.base.memory import require_memory
from jaxdd.base.parts import bound, describe
from jaxdd.base.trees import Frozen, is_traced, stack, take
from jaxdd.base.types import Numbers, Stress
from jaxdd.loading.uniform import stress_tensor
from jaxdd.mechanisms.binding import bind_terms
from jaxdd.mechanisms.concentration import concentration_of
from jaxdd.mechanisms.mechanism import MechanismList
from jaxdd.mechanisms.roles import Mechanisms
from jaxdd.model.system import System, check_system
from jaxdd.simulate.derivatives.equilibrium import held_hessian, without_shift
from jaxdd.simulate.energy import for_each_member
from jaxdd.simulate.landscape import Landscape, LoadLevel, keeps_matrices
from jaxdd.solvers.linear import algebra
from jaxdd.solvers.minimise.newton import least_damping
from jaxdd.solvers.problem import dot, largest
from jaxdd.sums.choice import Summation, summation_for

_VERDICTS = np.array(["minimum", "marginal", "saddle", "not at rest"])


class Modes(Frozen):
    """The result of `soft_modes`, softest first. Places beyond the modes that exist hold NaN.

    Attributes:
        stiffness: (count,) eigenvalues of the Hessian, in D; negative for an unstable mode.
        vectors: (count, N) glide distances, of unit length.
        participation: (count,) how many dislocations take part, 1/Σv⁴.
    """

    stiffness: Array
    vectors: Array
    participation: Array
    _leaves = ("stiffness", "vectors", "participation")

    def __repr__(self) -> str:
        return (
            f"Modes(stiffness={describe(self.stiffness)}, "
            f"participation={describe(self.participation)})"
        )


class Stability(Frozen):
    """The result of `stability`.

    Attributes:
        least_stiffness: that of the softest mode, in D; infinite if nothing can move.
        max_force: the largest glide force on a free dislocation, in Db.
    """

    least_stiffness: Array
    max_force: Array
    _code: Array
    _leaves = ("least_stiffness", "max_force", "_code")

    @property
    def stable(self) -> Array:
        """Whether it is a minimum: a flag, or one for each member."""
        return self._code == 0

    @property
    def verdict(self) -> str | np.ndarray:
        """One of "minimum", "saddle", "marginal" (neither, within rounding) and "not at rest"."""
        words = _VERDICTS[np.asarray(self._code)]
        return words if words.ndim else str(words)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Stability(…)"
        words, counts = np.unique(self.verdict, return_counts=True)
        told = ", ".join(f"{n} {word}" for word, n in zip(words, counts, strict=True))
        return (
            f"Stability({told if np.ndim(self._code) else self.verdict}; least_stiffness="
            f"{describe(self.least_stiffness)}, max_force={describe(self.max_force)})"
        )


def hessian(system: System, *, mechanisms: MechanismList = ()) -> Array:
    """The second derivative of the energy by the glide distances. A uniform stress adds nothing.

    Args:
        system: a system of N slots, or an ensemble.
        mechanisms: energy terms, such as `Obstacles` or your own function of a system.

    Returns:
        (N, N), or (members, N, N), in D. The rows and columns of pinned dislocations and empty
        slots are zero.

    Examples:
        >>> wall = dd.System([[0, 10], [0, 0]], [[1, 0], [1, 0]])
        >>> dd.hessian(wall).round(3).tolist()
        [[0.01, -0.01], [-0.01, 0.01]]
    """
    n = _with_slots(system).positions.shape[-2]
    size = 8 * n * n * (6 + (system.members or 1))
    require_memory(size, "This Hessian", n * n, "entries", " soft_modes needs no matrix.")
    return for_each_member(_hessian, *bind_terms(mechanisms, system))


def soft_modes(system: System, count: int = 6, *, mechanisms: MechanismList = ()) -> Modes:
    """The softest eigenmodes of the Hessian.

    The rigid shift of a single-slip system costs no energy, and is left out.

    Args:
        system: a system of N slots, or an ensemble.
        count: how many; all, if there are fewer slots.
        mechanisms: energy terms, such as `Obstacles` or your own function of a system.

    Returns:
        The `stiffness`, the `vectors` and the `participation` of each, softest first.

    Examples:
        >>> wall = dd.System([[0, 10], [0, 0]], [[1, 0], [1, 0]])
        >>> print(dd.soft_modes(wall, count=1).stiffness.round(3))
        [0.02]
    """
    count = min(whole_number("count", count, least=1), _with_slots(system).positions.shape[-2])
    system, terms = bind_terms(mechanisms, system)
    n, has_fast_sum = system.positions.shape[-2], summation_for(system).is_fast
    if keeps_matrices(n, has_fast_sum, terms) or is_tracing(system, terms):
        return for_each_member(_Softest(count), system, terms)
    if system.members is None:
        return _modes(*softest_by_iteration(system, terms, count))
    members = (take((system, terms), k) for k in range(system.members))
    return jax.device_put(stack([_modes(*softest_by_iteration(*each, count)) for each in members]))


def stability(
    system: System,
    stress: Stress = 0.0,
    tol: Numbers | None = None,
    *,
    mechanisms: MechanismList = (),
) -> Stability:
    """Whether a state is at rest under the stress, and then whether it is a minimum or a saddle.

    Args:
        system: a system of N slots, or an ensemble.
        stress: the applied σxy, a tensor, or components such as `{"yz": 0.01}`, in D; for an
            ensemble, also one for each member.
        tol: the largest glide force that counts as rest, in Db; by default ten times that of
            `relax`.
        mechanisms: energy terms, such as `Obstacles` or your own function of a system.

    Returns:
        The `verdict`, with `stable`, `least_stiffness` and `max_force`.

    Examples:
        >>> dd.stability(dd.System([[0, 10], [0, 0]], [[1, 0], [-1, 0]])).verdict
        'saddle'
    """
    tensor, dtype = stress_tensor(stress, _with_slots(system)), system.positions.dtype
    tol = -1.0 if tol is None else positive("tol", tol, or_zero=True, per_member=True)
    tol = per_member("tol", tol, dtype, system.positions.shape[:-2])
    system, terms = bind_terms(mechanisms, system, tensor)
    least = soft_modes(system, 1, mechanisms=terms).stiffness[..., 0]
    return for_each_member(_stability, system, tensor, tol, least, terms)


def compliance(
    system: System,
    direction: Stress = 1.0,
    *,
    area: Numbers | None = None,
    mechanisms: MechanismList = (),
) -> Array:
    """The plastic strain per stress, dγ/dτ, of a small reversible load on a stable state.

    Args:
        system: a system or an ensemble, at rest.
        direction: the load is τ times this tensor; by default σxy.
        area: what the strain is averaged over, in b²; by default as for `deform`.
        mechanisms: energy terms, such as `Obstacles` or your own function of a system.

    Returns:
        A number in 1/D, or one for each member. It is NaN, with a warning, for an unstable state,
        and infinite if the load would shift the whole system.

    Examples:
        >>> at_rest = dd.System([[10, 10], [0, 0]], [[1, 0], [-1, 0]])
        >>> print(f"{dd.compliance(at_rest, area=1e4):.3f}")  # 2h²/area
        0.020
    """
    tensor, dtype = stress_tensor(direction, _with_slots(system), "direction"), system.core.dtype
    area = 0.0 if area is None else positive("area", area, per_member=True)
    area = per_member("area", area, dtype, system.positions.shape[:-2])
    system, terms = bind_terms(mechanisms, system)
    fields = [
        bound(each, system.core.shape, dtype) for each in concentration_of(system, tensor, terms)
    ]
    values = for_each_member(_compliance, system, tensor, area, terms, fields)
    if not is_traced(values) and np.isnan(values).any():
        message = "The compliance of a state that is not stable is NaN; relax it first."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return values


def _with_slots(system: System) -> System:
    if check_system(system).positions.shape[-2] == 0:
        raise ValueError("system has no dislocations, so it has no modes.")
    return system


def _at(
    summation: Summation, system: System, terms: Mechanisms, dense: bool | None = None
) -> tuple[Landscape, Array]:
    landscape = Landscape(system, summation.without_branches(), terms, dense=dense)
    return landscape, jnp.zeros_like(system.positions[:, 0])


def _hessian(summation: Summation, system: System, terms: Mechanisms) -> Array:
    landscape, x = _at(summation, system, terms, dense=True)
    return landscape.hessian(x)


@dataclass(frozen=True)
class _Softest:
    count: int

    def __call__(self, summation: Summation, system: System, terms: Mechanisms) -> Modes:
        landscape, x = _at(summation, system, terms, dense=True)
        matrix, shift = landscape.hessian(x), landscape.zero_mode(x)
        # Whatever is no mode is made stiffer than all that is.
        above_all = 2 * jnp.abs(matrix).sum(axis=1).max() + landscape.scales.stiffness
        matrix += above_all * (jnp.diag(~landscape.free) + jnp.outer(shift, shift))
        stiffness, vectors = (part[..., : self.count] for part in jnp.linalg.eigh(matrix))
        exists = jnp.arange(self.count) < landscape.free.sum() - shift.any()
        return _modes(jnp.where(exists, stiffness, jnp.nan), vectors)


def _modes(stiffness: Any, columns: Any) -> Modes:
    vectors = jnp.asarray(columns).T
    largest_entry = jnp.take_along_axis(vectors, jnp.abs(vectors).argmax(1)[:, None], 1)
    vectors = jnp.where(jnp.isnan(stiffness)[:, None], jnp.nan, vectors * jnp.sign(largest_entry))
    participation = 1 / jnp.sum(vectors**4, axis=1)
    return Modes._of(stiffness=jnp.asarray(stiffness), vectors=vectors, participation=participation)


def _stability(
    summation: Summation, system: System, stress: Array, tol: Array, least: Array, terms: Mechanisms
) -> Stability:
    landscape, x = _at(summation, system, terms)
    force = largest(landscape.evaluate(x, LoadLevel(landscape.force_of(stress))).gradient)
    has_modes = landscape.free.sum() > landscape.zero_mode(x).any()
    least = jnp.where(has_modes, least, jnp.inf)
    # An eigenvalue is known to the rounding of the stiffest pair.
    margin = least_damping(x) ** 1.5 * landscape.scales.stiffness
    margin += 4 * jnp.finfo(x.dtype).eps * largest(algebra.diagonal(landscape.metric(x)))
    at_rest = force <= jnp.where(tol < 0, 10 * landscape.default_tol, tol)
    code = jnp.select([~at_rest, least > margin, least < -margin], [3, 0, 2], 1)
    return Stability._of(least_stiffness=least, max_force=force, _code=code)


def _compliance(
    summation: Summation,
    system: System,
    direction: Array,
    area: Array,
    terms: Mechanisms,
    fields: Any,
) -> Array:
    landscape, x = _at(summation, system, terms)
    force = landscape.force_of(direction)
    for each in fields:  # what holes and cracks add to the load
        force -= landscape.project(jax.grad(each.energy)(system).positions)
    held = without_shift(landscape, x, force)
    work = dot(held, algebra.solve(algebra.factorise(held_hessian(landscape, x)), held))
    drifts = largest(force - held) > jnp.finfo(x.dtype).eps ** 0.6 * largest(force)
    return jnp.where(drifts, jnp.inf, work) / jnp.where(area == 0, landscape.default_area(), area)
