"""Which stepper serves a protocol, a method and the mechanisms of `evolve` or `deform`."""

import numpy as np

from jaxdd.base.trees import is_traced
from jaxdd.loading.legs import legs_of
from jaxdd.loading.protocol import Protocol
from jaxdd.loading.quasi_static import QuasiStatic, Steps
from jaxdd.mechanisms.binding import check_timeless
from jaxdd.mechanisms.roles import Mechanisms, Roles
from jaxdd.simulate.run import Stepper
from jaxdd.simulate.steppers.branch import FollowBranch
from jaxdd.simulate.steppers.error_control import ErrorControl
from jaxdd.simulate.steppers.fixed_step import FixedSteps
from jaxdd.simulate.steppers.langevin import Langevin
from jaxdd.simulate.steppers.minimiser import Minimiser
from jaxdd.solvers.integrate.fixed_step import FixedStep
from jaxdd.solvers.methods import integrator_for, solver_for
from jaxdd.solvers.problem import Solver


def stepper_for(protocol: Protocol, method: str | Solver | None, mechanisms: Mechanisms) -> Stepper:
    """Choose the stepper, and raise if the three do not go together."""
    roles = Roles(mechanisms)
    if isinstance(protocol, Steps):
        check_timeless(mechanisms, type(protocol).__name__)
        return Minimiser(solver_for("plbfgs" if method is None else method))
    if isinstance(protocol, QuasiStatic):
        check_timeless(mechanisms, type(protocol).__name__, flows=True)
        return FollowBranch(integrator_for("rosenbrock" if method is None else method))
    for each in roles.noises + roles.fields_in_time:
        speeds = [leg.until_speed for leg in legs_of(protocol)]
        if not is_traced(speeds) and np.isfinite(np.hstack(speeds)).any():
            name = type(each).__name__
            raise ValueError(f"With {name} nothing comes to rest; end at a time or a strain.")
    if noisy := [type(each).__name__ for each in roles.noises]:
        if len(noisy) > 1:
            raise ValueError(f"A run has one temperature, but {' and '.join(noisy)} each give one.")
        if method not in (None, "rosenbrock", "langevin"):
            raise ValueError(
                f"{noisy[0]} has a stochastic integrator of its own, and {method} knows nothing "
                "of noise; leave the method out."
            )
        return Langevin()
    if isinstance(method, FixedStep):
        return FixedSteps(method)
    return ErrorControl(integrator_for("rosenbrock" if method is None else method))
