"""What a run in time begins from: a system, a crystal, or the end of a result."""

from typing import Any, NamedTuple

import numpy as np

from jaxdd.api.crystal.boundaries import in_place_of
from jaxdd.api.crystal.builder import Crystal
from jaxdd.base.checks import on_device, whole_number
from jaxdd.io.custom import Stored, class_name_of, revived
from jaxdd.mechanisms.function import FunctionName
from jaxdd.mechanisms.roles import listed, without_exits
from jaxdd.model.system import System, check_system, with_empty_slots
from jaxdd.results.evolution import Evolution


class Beginning(NamedTuple):
    system: System  # with the empty slots that the mechanisms ask for
    mechanisms: list[Any]
    resumes: np.ndarray  # for each, whether it goes on from the state in its fields
    result: Evolution | None


def system_of(start: Any) -> System:
    return check_system(start.system if isinstance(start, Crystal | Evolution) else start)


def beginning_of(start: Any, mechanisms: Any) -> Beginning:
    """The `mechanisms` join those of a crystal or a result, and replace any of the same name."""
    system, result = system_of(start), start if isinstance(start, Evolution) else None
    given, joined = listed(mechanisms, system), []
    for own in () if isinstance(start, System) else without_exits(start.mechanisms):
        twins = [k for k, each in enumerate(given) if _name(each) == _name(own)]
        if not twins:
            joined.append((own, result is not None))
        elif isinstance(own, Stored):  # a file has its state, and the user its code
            joined.append((revived(own, given.pop(twins[0])), True))
        else:
            joined.append((in_place_of(own, given.pop(twins[0]), system), False))
    joined += [(each, False) for each in given]
    extra = sum(
        whole_number("extra_slots", getattr(each, "extra_slots", 0), least=0)
        for each, resumes in joined
        if not resumes
    )
    if extra:
        system = on_device(with_empty_slots(system, extra))._with(_origin=system._origin)
    resumes = np.array([resumes for _, resumes in joined], bool)
    return Beginning(system, [each for each, _ in joined], resumes, result)


def _name(mechanism: Any) -> str:
    if isinstance(mechanism, FunctionName):
        return mechanism.name
    return getattr(mechanism, "__name__", None) or class_name_of(mechanism)
