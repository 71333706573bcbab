"""What the results of all runs share."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import jax
import numpy as np
from jax import Array

import jaxdd
from jaxdd.base.checks import whole_number
from jaxdd.base.errors import MissingValueError, TracedValueError
from jaxdd.base.host import beside_its_data
from jaxdd.base.parts import overrides
from jaxdd.base.trees import Frozen, is_traced, numpy_for
from jaxdd.base.types import Index
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.cells.cell import periodic_axes
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.roles import Mechanisms, at_time
from jaxdd.mechanisms.stress_field import StressField, scaled_by, was_direction
from jaxdd.model.system import System, count_members, pick_members, with_units_of
from jaxdd.results.logs import trimmed
from jaxdd.results.report import Fact, as_html, as_line, counted, system_in_words
from jaxdd.results.status import for_people, has_yielded, in_words

if TYPE_CHECKING:
    import xarray


def name_of_sum(is_fast: bool, has_period: bool) -> str:
    """Return the word for a sum in `sum_used`."""
    if not is_fast:
        return "direct"
    return "ewald" if has_period else "multipole"


class Outcome(Frozen):
    """The end of a run: of one system, or with a leading member axis of an ensemble."""

    system: System
    mechanisms: tuple[Mechanism, ...]
    method: str
    _status: Array
    _used_fast_sum: Array
    _expects_fast_sum: bool  # stands in for that flag while it is traced
    _is_loading: ClassVar[bool] = True  # so that endless motion is called yielding

    @property
    def status(self) -> str | np.ndarray:
        """Why the run ended, in words: a string, or an array of them for an ensemble."""
        if is_traced(self._status):
            raise TracedValueError(
                "status is text, so read it after jit or vmap has returned the result."
            )
        return in_words(self._status)

    @property
    def sum_used(self) -> str:
        """How the pairs were summed: "direct", unless any member took a fast sum.

        That is "ewald" in a cell with a period, and "multipole" in one without.
        """
        flags = self._used_fast_sum
        is_known = isinstance(flags, Array | np.ndarray | np.bool_) and not is_traced(flags)
        is_fast = (
            np.any(np.asarray(flags))
            if is_known and flags.dtype == bool
            else self._expects_fast_sum
        )
        return name_of_sum(bool(is_fast), any(periodic_axes(self.system.cell)))

    @property
    def yielded(self) -> Array:
        """Whether the load made the motion endless: a flag, or one for each member."""
        xp = numpy_for(self)
        codes, burgers = xp.asarray(self._status), xp.asarray(self.system.burgers)
        glide = None if self.system.glide is None else xp.asarray(self.system.glide)
        return has_yielded(codes, self._last_load(xp), burgers, glide)

    def to_xarray(self, *, physical: bool = False) -> "xarray.Dataset":
        """The result as labelled arrays, with the variables of its NetCDF file.

        Args:
            physical: convert to µm, MPa, ns and so on. That needs a material.

        Returns:
            A dataset whose dimensions include `member`, `dislocation` and `record`.

        Examples:
            >>> result = dd.relax(dd.random_ensemble(4, 8))
            >>> result.to_xarray().positions.dims
            ('member', 'dislocation', 'axis')
        """
        return jaxdd.open_dataset(self, physical=physical)

    def _last_load(self, xp: Any) -> Array:
        """Return the last applied stress tensor, computed with the array module `xp`."""
        raise NotImplementedError

    def _facts(self) -> list[Fact]:
        """Return the figures that a summary shows."""
        raise NotImplementedError

    def _remark(self) -> str:
        """Return what a summary should say besides the figures, if anything."""
        return ""

    def _saved_state(self, number: int) -> System | None:
        """Return the state in a row of the curves, or None if positions were not kept."""
        raise NotImplementedError

    def _load_at(self, number: int | None) -> tuple[Any, Any]:
        """Return the uniform stress and the time in a row of the curves; for None, at the end."""
        raise NotImplementedError

    def _saved_states(self) -> list[tuple[dict[str, Any], System]]:
        raise NotImplementedError

    @beside_its_data
    def __getitem__(self, index: Index) -> Self:
        picked = pick_members(self, self.system.members, index)
        return picked._with(system=with_units_of(self.system, picked.system))

    def __iter__(self) -> Iterator[Self]:
        return (self[member] for member in range(count_members(self, self.system.members)))

    def _report(self) -> tuple[np.ndarray, list[Fact]] | None:
        """Return how each member ended and the figures to show; None if they cannot be read."""
        try:
            return verdicts_of(self), self._facts()
        except (TypeError, ValueError, IndexError):  # traced, or filled with something else by JAX
            return None

    @beside_its_data
    def __repr__(self) -> str:
        if (report := self._report()) is None:
            return f"{type(self).__name__}(…)"
        verdicts, facts = report
        return f"{type(self).__name__}({counted(verdicts)}; {as_line(facts, self.system.material)})"

    @beside_its_data
    def _repr_html_(self) -> str | None:
        if (report := self._report()) is None:
            return None
        settings = {
            "System": system_in_words(self.system),
            "Protocol": textwrap.shorten(getattr(self, "protocol", ""), 600, placeholder=" …"),
            "Method": self.method,
            "Mechanisms": ", ".join(each.label or type(each).__name__ for each in self.mechanisms),
        }
        return as_html(type(self).__name__, *report, self.system.material, settings, self._remark())


def verdicts_of(result: Outcome) -> np.ndarray:
    """Return how each member ended, in words for people."""
    return for_people(result.status, result.yielded, result._is_loading)


def facts_of_marked(result: Outcome) -> list[Fact]:
    """Count the dislocations that a result's mechanisms mark, such as those in junctions."""

    def counts(mechanism: Mechanism, system: System) -> dict[str, Array]:
        return {words: flags.sum() for words, flags in mechanism.marked(system).items()}

    count = counts if result.system.members is None else jax.vmap(counts)
    marking = [
        each for each in result.mechanisms if overrides(each, Mechanism, Mechanism.marked.__name__)
    ]
    return [
        Fact(words.replace(" ", "_"), f"dislocations {words}", number)
        for each in marking
        for words, number in count(each, result.system).items()
    ]


def saved_states(result: Outcome) -> list[tuple[dict[str, Any], System]]:
    """Return the distinct saved states of one run, each with its step, or its time and stress."""
    return result._saved_states()


def saved_state(result: Outcome, number: Any) -> System:
    """Return the dislocations of a run or an ensemble in one row of its curves."""
    try:
        state = result._saved_state(whole_number("saved", number, least=-(2**31)))
    except IndexError as error:
        raise ValueError(f"saved is {number}, but {error}.") from None
    if state is None:
        raise MissingValueError(
            "This result has no saved states: relax with a history, or evolve or deform with "
            "keep_positions."
        )
    return state


def row_of(positions: Any, number: int) -> Any:
    """Pick a row of (..., R, N, 2) saved vectors. JAX would clamp one that is out of range."""
    if not -(rows := positions.shape[-3]) <= number < rows:
        raise IndexError(f"the run has {rows} saved states")
    return (positions if is_traced(positions) else np.asarray(positions))[..., number, :, :]


def applied_at(result: Outcome, number: int | None = None) -> tuple[Any, Mechanisms]:
    """Return a run's uniform stress and all its mechanisms, at its end or at a saved time."""
    uniform, time = result._load_at(number)
    return uniform, at_time(result.mechanisms, time)


def load_on(result: Outcome, number: int | None = None) -> tuple[Any, Mechanisms]:
    """Return a run's uniform stress and its stress fields, at its end or in a row of its curves."""
    uniform, mechanisms = applied_at(result, number)
    fields = [each for each in mechanisms if isinstance(each, StressField) or was_direction(each)]
    for each in result.mechanisms:
        if each._lacks_code and not was_direction(each):
            warn_user(
                f"This result has {each}, whose code no file keeps. If that is a stress field, "
                "its load is missing here; loaded=False leaves out all loads."
            )
    if number is not None and fields and was_direction(fields[-1]):
        fields[-1] = scaled_by(cast(Any, fields[-1]), cast(Any, result).stress[..., number])
    return uniform, tuple(fields)


def with_trimmed_logs(result: Any) -> Any:
    logs = {name: getattr(result, name, None) for name in ("events", "reactions")}
    return result._with(**{name: trimmed(log) for name, log in logs.items() if log is not None})
