"""What a run in time begins from: a system, a crystal, or the end of a result."""

from typing import Any, NamedTuple

import numpy as np

from jaxdd.api.crystal.boundaries import in_place_of
from jaxdd.api.crystal.builder import Crystal
from jaxdd.base.checks import on_device, whole_number
from jaxdd.base.fingerprint import is_built_in
from jaxdd.base.quantities import WithUnits
from jaxdd.base.trees import is_traced
from jaxdd.io.custom import Stored, class_name_of, revived
from jaxdd.mechanisms.binding import listed, without_outlets
from jaxdd.mechanisms.bookkeeping import options_given
from jaxdd.mechanisms.function import FunctionName
from jaxdd.mechanisms.stress_field import StressField, scaled_by, unmarked, was_direction
from jaxdd.mechanisms.tools import KField, Tool
from jaxdd.model.slots import with_empty_slots
from jaxdd.model.system import System, check_system
from jaxdd.results.evolution import Evolution


class Beginning(NamedTuple):
    system: System  # with the empty slots that the mechanisms ask for
    mechanisms: list[Any]
    resumes: np.ndarray  # for each, whether it goes on from the state in its fields
    result: Evolution | None
    field: StressField | None  # that τ multiplies, in place of a direction tensor


def system_of(start: Any) -> System:
    return check_system(start.system if isinstance(start, Crystal | Evolution) else start)


def is_field(direction: Any) -> bool:
    """Return whether a `direction` is a stress field, perhaps with units still to convert."""
    if isinstance(direction, list | tuple):
        return any(map(is_field, direction))
    kind = direction.kind if isinstance(direction, WithUnits) else type(direction)
    return issubclass(kind, StressField | Tool | KField)


def _field_of(direction: Any, system: System) -> StressField:
    field, *others = listed(direction, system)
    if others or not isinstance(field, StressField):
        raise TypeError(
            "direction must be a stress, one stress field, or a list of grips, platens and "
            f"tractions, but is {direction!r:.80}."
        )
    return field


def beginning_of(start: Any, mechanisms: Any, direction: Any = None) -> Beginning:
    """Gather the system and the mechanisms that a run begins with.

    The `mechanisms` join those of a crystal or a result, and replace any of the same name.
    """
    system, result = system_of(start), start if isinstance(start, Evolution) else None
    earlier = [] if isinstance(start, System) else without_outlets(start.mechanisms)
    field = _field_of(direction, system) if is_field(direction) else None
    if result is not None and earlier and was_direction(earlier[-1]):
        field = _same_field(earlier.pop(), field)
    given, joined = listed(mechanisms, system), []
    for own in earlier:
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
    # A specimen without dislocations still has its elastic response.
    extra = extra or int(bool(system.cell._state) and not system.positions.shape[-2])
    if extra:
        system = on_device(with_empty_slots(system, extra))._with(_origin=system._origin)
    resumes = np.array([resumes for _, resumes in joined], bool)
    return Beginning(
        system,
        [each for each, _ in joined],
        resumes,
        result,
        None if field is None else scaled_by(unmarked(field), None),
    )


def _same_field(own: Any, given: Any) -> Any:
    """Return the field of a result, with the code of the given one if it came from a file."""
    if given is None:
        return own
    if _name(given) != _name(own) or not _has_numbers_of(own, given):
        raise ValueError(
            f"A test keeps one direction of stress, but the result had {own}, and direction is "
            f"{given}. For a new test, pass the result's system, and its mechanisms but the last."
        )
    return revived(own, given) if isinstance(own, Stored) else own


def _has_numbers_of(own: Any, given: StressField) -> bool:
    """Return whether a result's field has the numbers of a given one, as far as those are known."""
    if is_built_in(given) and options_given(own) != options_given(given):
        return False
    pairs = [(getattr(own, name, None), value) for name, value in given._given_numbers().items()]
    known: Any = [pair for pair in pairs if pair[0] is not None and pair[1] is not None]
    return is_traced(known) or all(np.allclose(a, b, rtol=1e-6, atol=0) for a, b in known)


def _name(mechanism: Any) -> str:
    if isinstance(mechanism, FunctionName):
        return mechanism.name
    return getattr(mechanism, "__name__", None) or class_name_of(mechanism)
