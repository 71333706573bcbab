"""`evolve` and `deform`."""

from collections.abc import Sequence
from typing import Any

from jaxdd.api.crystal.builder import Crystal
from jaxdd.api.load_path import NO_STRESS, USUAL
from jaxdd.api.load_plan import constant_load, plan_loading
from jaxdd.elasticity.system import System
from jaxdd.execution.run import run
from jaxdd.simulate.protocols import Protocol
from jaxdd.simulate.results import Evolution
from jaxdd.solvers.problem import Solver


def evolve(
    system: System | Crystal | Evolution,
    t_end: Any = None,
    method: str | Solver = "rosenbrock",
    stress: Any = NO_STRESS,
    *,
    until_speed: Any = None,
    until_strain: Any = None,
    mechanisms: Any = (),
    mobility: Any = USUAL,
    times: Any = None,
    history: int = 256,
    keep_positions: bool = True,
    area: Any = None,
    max_steps: Any = 100_000,
    folder: Any = None,
    client: Any = None,
    progress: bool = False,
) -> Evolution:
    """Follow the dynamics under a constant stress, until the first of the ends that are given.

    Args:
        system: as for `deform`.
        t_end: end after this time.
        method: "rosenbrock", "rkf45", "rk4" or "implicit", or such a solver object.
        stress: σxy, or a 2×2 tensor. The result's `stress` is its σxy, and its `strain` the
            engineering shear strain 2εxy. Going on from a result, the default is its last load.
        until_speed: end when the mean speed has fallen to this.
        until_strain: end when the strain, of either sign, has reached this.

    The other arguments are those of `deform`.
    """
    protocol, direction, bias = constant_load(system, stress, t_end, until_speed, until_strain)
    plan = plan_loading(
        system,
        protocol,
        method,
        direction,
        bias,
        mechanisms,
        mobility,
        times,
        history,
        keep_positions,
        area,
        max_steps,
    )
    return run(plan, folder, client, progress)


def deform(
    system: System | Crystal | Evolution,
    protocol: Protocol | Sequence[Protocol],
    method: str | Solver | None = None,
    direction: Any = USUAL,
    *,
    mechanisms: Any = (),
    mobility: Any = USUAL,
    times: Any = None,
    history: int = 256,
    keep_positions: bool = False,
    area: Any = None,
    max_steps: Any = 100_000,
    folder: Any = None,
    client: Any = None,
    progress: bool = False,
) -> Evolution:
    """Load a system or an ensemble. Nothing is raised if a run ends early: read its `status`.

    Args:
        system: a system, an ensemble or a `Crystal`; or a result, to go on from its time, stress,
            strain and mechanisms. If it has a material, numbers may be quantities such as "5 ns".
        protocol: `Shear`, `Tension`, `Hold`, `RampTo`, `Creep`, `Ramp`, `Cyclic` or `Spring`, or a
            list of those; or `StressFunction`, `Steps` or `QuasiStatic`.
        method: an integrator, "rosenbrock" by default, or `FixedStep`; for `Steps`, any method
            of `relax`, "plbfgs" by default.
        direction: the applied stress is the protocol's τ times this 2×2 tensor; by default σxy.
            The strain is the plastic strain that does work with τ, direction : ε.
        mechanisms: a list of objects such as `Annihilation(2.0)`, and of your own functions from
            a system to an energy. `Steps` takes energy terms only, and `QuasiStatic` also
            `Annihilation`. They join those of a crystal or a result, or replace one of a class.
        mobility: speed per unit glide force.
        times: save the curves at exactly these rising times, such as `np.geomspace(1, 1e4, 50)`.
        history: without `times`, save at most this many evenly spaced steps; along legs, evenly
            spaced on the way to each one's end.
        keep_positions: save the positions along with the curves.
        area: what the strain is averaged over. By default the cell; where that is open, the
            square that the dislocations cover at the start.
        max_steps: give up after this many steps in all.
        folder, client, progress: as for `relax`.
    """
    plan = plan_loading(
        system,
        protocol,
        method,
        direction,
        None,
        mechanisms,
        mobility,
        times,
        history,
        keep_positions,
        area,
        max_steps,
    )
    return run(plan, folder, client, progress)
