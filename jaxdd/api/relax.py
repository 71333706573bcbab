"""`relax`: its arguments, checked once."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import per_member, positive, step_limit, whole_number
from jaxdd.base.quantities import built, plain
from jaxdd.base.types import FilePath, Quantities, Stress
from jaxdd.execution.plan import Plan
from jaxdd.execution.run import run
from jaxdd.loading.uniform import stress_tensor
from jaxdd.mechanisms.binding import bind, check_timeless
from jaxdd.mechanisms.mechanism import MechanismList
from jaxdd.mechanisms.roles import Roles
from jaxdd.model.system import System, check_system
from jaxdd.results.relaxation import Relaxation
from jaxdd.simulate.jobs.relaxation import RelaxJob, RelaxTask
from jaxdd.simulate.protocols.constant_stress import DEFAULT_TOL
from jaxdd.simulate.steppers.minimiser import Minimiser
from jaxdd.solvers.methods import solver_for
from jaxdd.solvers.problem import Solver

if TYPE_CHECKING:
    from distributed import Client

_DEFAULT_HISTORY = 256


def relax(
    system: System,
    method: str | Solver = "plbfgs",
    stress: Stress = 0.0,
    tol: Quantities | None = None,
    max_steps: int | Array = 10_000,
    *,
    mechanisms: MechanismList = (),
    history: bool | int = False,
    mixed_precision: bool = False,
    folder: FilePath | None = None,
    client: "Client | str | None" = None,
    progress: bool = False,
) -> Relaxation:
    """Let the dislocations glide to a stable state. An ensemble uses every core, or every GPU.

    Nothing is raised if a system does not converge: read `status` or `converged`. Where the cell is
    open, a cluster that is driven off is let go, and marked in `escaped`.

    Args:
        system: a system of N slots, or an ensemble.
        method: a name such as "plbfgs", "frcg", "bpg" or "newton", or a solver object such as
            `FRCG(restarts=False)`. "rosenbrock" follows the true motion.
        stress: the applied σxy, a tensor, or components such as `{"yz": 0.01}`, in D; for an
            ensemble, also one for each member.
        tol: the largest glide force left on a free dislocation, in Db; also one for each member. By
            default 1e-7·b²·√density, which is 1e-8 at a density of 0.01; in float32,
            1e-3·b²·√density.
        max_steps: give up after this many steps.
        mechanisms: energy terms: `PointDefects`, `Obstacles`, `GrainBoundaries`, or your own
            function of a system.
        history: keep this many evenly spaced steps in `result.history`; True means 256.
        mixed_precision: come close to rest in float32, in which most GPUs are far faster, and
            finish to `tol` in float64. The steps, their limit and the history cover both stages.
        folder: store each member there as it ends. The same call again resumes the run.
        client: run on the workers of this `dask.distributed.Client`, or of a scheduler's address.
        progress: show when it compiles, how far a member is, and how many are done.

    Returns:
        The final state, with its energy and status. For an ensemble, each has a member axis.

    Examples:
        >>> result = dd.relax(dd.random_ensemble(members=4, n=8))
        >>> result.converged.tolist()
        [True, True, True, True]
        >>> result.system.positions.shape
        (4, 8, 2)
    """
    plan = plan_relaxation(
        system, method, stress, tol, max_steps, mechanisms, history, mixed_precision
    )
    return run(plan, folder, client, progress)


def plan_relaxation(
    system: System,
    method: str | Solver = "plbfgs",
    stress: Any = 0.0,
    tol: Any = None,
    max_steps: Any = 10_000,
    mechanisms: Any = (),
    history: bool | int = False,
    mixed_precision: bool = False,
) -> Plan:
    """Check the arguments of `relax`, and turn them into a job and its task."""
    members, dtype = check_system(system).positions.shape[:-2], system.positions.dtype
    if isinstance(history, bool) or history == 0:
        history = _DEFAULT_HISTORY if history else 0
    else:
        history = whole_number("history", history, least=2)
    tol = plain("tol", tol, "D b", system.material)
    tol = DEFAULT_TOL if tol is None else positive("tol", tol, or_zero=True, per_member=True)
    tensor = stress_tensor(stress, system)
    system, bound = bind(mechanisms, system, tensor)
    task = RelaxTask(
        system=system,
        stress=tensor,
        tol=per_member("tol", tol, dtype, members),
        max_steps=per_member("max_steps", step_limit(max_steps), jnp.int32, members),
        mechanisms=bound,
    )
    check_timeless(bound, "relax")
    if Roles(bound).with_events and system.positions.shape[-2] == 0:
        raise ValueError("system has no dislocations, so there is nothing to move.")
    stepper = Minimiser(solver_for(built(method, system.material)))
    _check_mixed_precision(mixed_precision, task)
    job = RelaxJob.of(stepper, task, history=history, mixed_precision=bool(mixed_precision))
    return Plan(job, task, {})


def _check_mixed_precision(is_wanted: Any, task: RelaxTask) -> None:
    if not isinstance(is_wanted, bool | np.bool_):
        raise TypeError(f"mixed_precision must be True or False, but is {is_wanted!r:.60}.")
    if not is_wanted:
        return
    if task.system.positions.dtype != np.float64:
        raise ValueError("mixed_precision finishes in float64, but the system is in float32.")
    roles = Roles(task.mechanisms)
    for each in (*roles.reacting, *roles.hard_stops):
        raise ValueError(
            f"mixed_precision does not go with {type(each).__name__}: where dislocations leave, "
            "react or stop in float32, float64 could not put them right."
        )
