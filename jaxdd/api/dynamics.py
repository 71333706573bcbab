"""`evolve` and `deform`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jax import Array

from jaxdd.api.crystal.builder import Crystal, as_begun_in
from jaxdd.api.load_defaults import HISTORY, MAX_STEPS
from jaxdd.api.load_plan import constant_load, plan_loading
from jaxdd.api.load_protocol import DEFAULT_ONE, NO_STRESS
from jaxdd.base.types import FilePath, Quantities, Quantity, Stress
from jaxdd.execution.run import run
from jaxdd.loading.conjugate import ConjugateLeg
from jaxdd.loading.protocol import Protocol
from jaxdd.mechanisms.mechanism import MechanismList
from jaxdd.mechanisms.stress_field import StressField
from jaxdd.mechanisms.tools import KField, Tool
from jaxdd.model.system import System
from jaxdd.results.evolution import Evolution
from jaxdd.solvers.problem import Solver

if TYPE_CHECKING:
    from distributed import Client


def evolve(
    system: System | Crystal | Evolution,
    t_end: Quantity | None = None,
    method: str | Solver = "rosenbrock",
    stress: Stress = NO_STRESS,
    *,
    until_speed: Quantity | None = None,
    until_strain: Quantity | None = None,
    mechanisms: MechanismList = (),
    mobility: Quantities = DEFAULT_ONE,
    times: Quantities | None = None,
    history: int = HISTORY,
    keep_positions: bool = True,
    area: Quantities | None = None,
    max_steps: int | Array = MAX_STEPS,
    folder: FilePath | None = None,
    client: "Client | str | None" = None,
    progress: bool = False,
) -> Evolution:
    """Follow the dynamics under a constant stress, until the first of the ends that are given.

    Args:
        system: a system, an ensemble or a `Crystal`; or a result, to go on from its end.
        t_end: end after this time, in B/D.
        method: "rosenbrock", "rkf45", "rk4" or "implicit"; or a `FixedStep` or an `Integrator`.
        stress: the applied σxy, a tensor, or components such as `{"yz": 0.01}`, in D; for an
            ensemble, also one for each member. Going on from a result, the default is its last
            load.
        until_speed: end when the mean speed has fallen to this, in Db/B.
        until_strain: end when the plastic strain, of either sign, has reached this.
        mechanisms: a list of objects such as `Annihilation(2.0)`, and of your own functions from a
            system to an energy. They join those of a crystal or a result; one of the same class
            replaces it, and starts afresh. For a result from a file, an object of your own class
            only supplies the code.
        mobility: speed per glide force, in 1/B; for an ensemble, also one for each member. By
            default 1, or that of the result that the run goes on from.
        times: save the curves at exactly these rising times, in B/D, such as `np.geomspace(1, 1e4,
            50)`.
        history: without `times`, save at most this many evenly spaced steps.
        keep_positions: save the positions along with the curves.
        area: what the strain is averaged over, in b². By default the cell; where that is open, the
            square that the dislocations cover at the start.
        max_steps: give up after this many steps in all. The default grows to twice the steps that
            a fixed time step is known to need.
        folder: store each member there as it ends. The same call again resumes the run.
        client: run on the workers of this `dask.distributed.Client`, or of a scheduler's address.
        progress: show when it compiles, how far a member is, and how many are done.

    Returns:
        The final state and the curves. Their `stress` is σxy, and their `strain` the engineering
        shear strain 2εxy. With σxz or σyz, they are the size of the whole shear stress and the
        strain along it.

    Examples:
        >>> single = dd.System([[0, 0]], [[1, 0]])
        >>> run = dd.evolve(single, t_end=100, stress=0.02)
        >>> print(run.status, run.system.positions.round(6))
        reached the time [[2. 0.]]
    """
    system = as_begun_in(system, folder)
    protocol, direction, prestress = constant_load(system, stress, t_end, until_speed, until_strain)
    plan = plan_loading(
        system,
        protocol,
        method,
        direction,
        prestress,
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
    protocol: Protocol | ConjugateLeg | Sequence[Protocol | ConjugateLeg],
    method: str | Solver | None = None,
    direction: Stress | StressField | Tool | Sequence[Tool] | KField = DEFAULT_ONE,
    *,
    mechanisms: MechanismList = (),
    mobility: Quantities = DEFAULT_ONE,
    times: Quantities | None = None,
    history: int = HISTORY,
    keep_positions: bool = False,
    area: Quantities | None = None,
    max_steps: int | Array = MAX_STEPS,
    folder: FilePath | None = None,
    client: "Client | str | None" = None,
    progress: bool = False,
) -> Evolution:
    """Load a system or an ensemble, for its stress–strain curve.

    Nothing is raised if a run ends early: read its `status`.

    Args:
        system: a system, an ensemble or a `Crystal`; or a result, to go on from its time, stress,
            strain and mechanisms.
        protocol: a leg such as `Shear`, `Tension`, `Strain`, `Displace`, `Hold`, `RampTo`, `Creep`,
            `Ramp`, `Cyclic` or `Spring`, or a list of those; or `StressFunction`, `Steps` or
            `QuasiStatic`. Of mechanisms, `Steps` takes energy terms and hard stops; `QuasiStatic`
            also takes states and events that do not use the time, such as `Annihilation`.
        method: an integrator, "rosenbrock" by default, or `FixedStep`; for `Steps`, any method of
            `relax`, "plbfgs" by default.
        direction: the applied stress is the protocol's τ times this tensor; by default σxy.
            The strain is the plastic strain that does work with τ, direction : ε. It may also be a
            `StressField` such as `Bending()`, for a load that is not uniform; or for a `Specimen`,
            a list of `Grip`, `Platen` and `Traction`, or a `KField`.
        mechanisms: a list of objects such as `Annihilation(2.0)`, and of your own functions from a
            system to an energy. They join those of a crystal or a result; one of the same class
            replaces it, and starts afresh. For a result from a file, an object of your own class
            only supplies the code.
        mobility: speed per glide force, in 1/B; for an ensemble, also one for each member. By
            default 1, or that of the result that the run goes on from.
        times: save the curves at exactly these rising times, in B/D, such as `np.geomspace(1, 1e4,
            50)`.
        history: without `times`, save at most this many evenly spaced steps; along legs, evenly
            spaced on the way to each one's end. With over 255 legs, the default is 8 for each.
        keep_positions: save the positions along with the curves.
        area: what the strain is averaged over, in b². By default the cell; where that is open, the
            square that the dislocations cover at the start.
        max_steps: give up after this many steps in all. The default counts for each leg, and grows
            to twice the steps that the leg is known to need, as with `FixedStep`.
        folder: store each member there as it ends. The same call again resumes the run.
        client: run on the workers of this `dask.distributed.Client`, or of a scheduler's address.
        progress: show when it compiles, how far a member is, and how many are done.

    Returns:
        The final state and the curves; of a quasi-static run, also its avalanches and its flow
        stress.

    Examples:
        >>> dipole = dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]])
        >>> run = dd.deform(dipole, dd.QuasiStatic())
        >>> print(run.yielded, f"{run.flow_stress:.3f}")  # b/4h, for planes h = 3 apart
        True 0.083
    """
    plan = plan_loading(
        as_begun_in(system, folder),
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
