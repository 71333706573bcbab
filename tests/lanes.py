"""The path that GPUs take, on the CPU, with its work counted."""

from collections import Counter
from contextlib import contextmanager

import jax
import pytest

from jaxdd.execution import devices
from jaxdd.simulate.landscape import Landscape
from jaxdd.solvers.linear import algebra

WORK = Counter()  # calls, each of which serves all lanes


def counting(name, function):
    def counted(*arguments):
        jax.debug.callback(lambda: WORK.update([name]))
        return function(*arguments)

    return counted


@contextmanager
def on_lanes(most, count_work=False):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(devices, "_MAX_LANES", most)
        if count_work:
            patch.setattr(devices, "_CHUNK_SECONDS", 10**6)  # or the clock would change the counts
            patch.setattr(algebra, "factorise", counting("factorisations", algebra.factorise))
            patch.setattr(Landscape, "_evaluate", counting("forces", Landscape._evaluate))
            patch.setattr(Landscape, "_hessian", counting("hessians", Landscape._hessian))
        yield


def work_of(run, *arguments, **options):
    WORK.clear()
    result = run(*arguments, **options)
    jax.effects_barrier()
    return result, Counter(WORK)
