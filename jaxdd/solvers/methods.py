"""The names of the methods."""

from jaxdd.base.checks import one_of
from jaxdd.base.parts import overrides
from jaxdd.solvers.integrate.fixed_step import FixedStep
from jaxdd.solvers.integrate.implicit import Implicit
from jaxdd.solvers.integrate.integrator import Integrator
from jaxdd.solvers.integrate.rosenbrock import Rosenbrock
from jaxdd.solvers.integrate.runge_kutta import RK4, RKF45
from jaxdd.solvers.minimise.baselines import Jaxopt, OptaxLBFGS
from jaxdd.solvers.minimise.bpg import BPG
from jaxdd.solvers.minimise.frcg import FRCG
from jaxdd.solvers.minimise.newton import Newton
from jaxdd.solvers.minimise.plbfgs import PLBFGS
from jaxdd.solvers.problem import Solver

METHODS: dict[str, Solver] = {
    "plbfgs": PLBFGS(),
    "frcg": FRCG(),
    "bpg": BPG(),
    "newton": Newton(),
    "rosenbrock": Rosenbrock(),
    "rkf45": RKF45(),
    "rk4": RK4(),
    "implicit": Implicit(),
    "jaxopt-bfgs": Jaxopt("BFGS"),
    "jaxopt-lbfgs": Jaxopt("LBFGS"),
    "jaxopt-cg": Jaxopt("NonlinearCG"),
    "optax-lbfgs": OptaxLBFGS(),
}
INTEGRATORS = [name for name, solver in METHODS.items() if isinstance(solver, Integrator)]


def solver_for(method: str | Solver) -> Solver:
    if isinstance(method, FixedStep):
        raise ValueError(
            "FixedStep never comes to rest exactly, so it goes only with evolve, and with deform "
            "under a protocol in time."
        )
    if not isinstance(method, Solver):
        return METHODS[one_of("method", method, METHODS)]
    if not overrides(method, Solver, "step"):
        raise TypeError(f"{type(method).__name__} is no solver, since it has no method step.")
    if isinstance(method, Integrator) and not any(
        overrides(method, Integrator, name) for name in ("increment", "_attempt", "_advance")
    ):
        raise TypeError(f"{type(method).__name__} is no integrator: it has no method increment.")
    return method


def integrator_for(method: str | Solver) -> Solver:
    if method == "fixed-step":
        raise ValueError("The fixed step needs its length: give FixedStep(dt), or --dt.")
    is_known = method in METHODS if isinstance(method, str) else isinstance(method, Solver)
    if isinstance(method, Integrator) or method in INTEGRATORS:
        return solver_for(method)
    if is_known:
        raise ValueError(
            f"{method} is a minimiser, which has no time; use one of {', '.join(INTEGRATORS)}."
        )
    return solver_for(one_of("method", method, INTEGRATORS))


def name_of(solver: Solver) -> str:
    """Return the name of a solver with default options, and otherwise its repr."""
    return next((name for name, known in METHODS.items() if known == solver), repr(solver))
