"""The names of the methods."""

from jaxdd.base.checks import one_of
from jaxdd.solvers.baselines import Jaxopt, OptaxLBFGS
from jaxdd.solvers.bpg import BPG
from jaxdd.solvers.frcg import FRCG
from jaxdd.solvers.newton import Newton
from jaxdd.solvers.plbfgs import PLBFGS
from jaxdd.solvers.problem import Solver
from jaxdd.solvers.runge_kutta import RKF45

METHODS: dict[str, Solver] = {
    "plbfgs": PLBFGS(),
    "frcg": FRCG(),
    "bpg": BPG(),
    "newton": Newton(),
    "rkf45": RKF45(),
    "jaxopt-bfgs": Jaxopt("BFGS"),
    "jaxopt-lbfgs": Jaxopt("LBFGS"),
    "jaxopt-cg": Jaxopt("NonlinearCG"),
    "optax-lbfgs": OptaxLBFGS(),
}


def solver_for(method: str | Solver) -> Solver:
    return method if isinstance(method, Solver) else METHODS[one_of("method", method, METHODS)]


def name_of(solver: Solver) -> str:
    """Its name if it has the default options; otherwise all of them."""
    return next((name for name, known in METHODS.items() if known == solver), repr(solver))
