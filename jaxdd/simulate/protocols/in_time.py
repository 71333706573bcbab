"""Every protocol in time: one leg after another, from rest or from where a result ended."""

from typing import Any, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import when
from jaxdd.base.trees import select, take
from jaxdd.loading.segments import LoadSegment, Start, scheduled_from
from jaxdd.results.status import FINISHED, Status
from jaxdd.simulate.events import has_nothing_to_strain
from jaxdd.simulate.leg import ActiveLeg, LegProgress, active_leg, next_time_to_save
from jaxdd.simulate.protocols.curves import end_of_curves, with_curves
from jaxdd.simulate.record import record_entry
from jaxdd.simulate.run import LoadControl, Run
from jaxdd.simulate.state import State
from jaxdd.simulate.steppers.moving import TimeStepper
from jaxdd.simulate.tables import Entry, history_entry
from jaxdd.solvers.problem import as_int32, largest
from jaxdd.solvers.status import first_that_holds

_STEPS_BEFORE_FORECAST = 1000
_HOPELESS_FLOW = 100  # times the elastic strain on the way to a stress that is to be reached
_STEPS_OF_A_CHANGING_FIELD = 100  # at least, in each leg


class LegsInTime(LoadControl):
    """The protocol of a run in time. A lone protocol is a path of one leg.

    Attributes:
        path: the legs, stacked, with padding after the last.
        leg_count: how many are real. Each has an equal share of the history, spaced evenly on the
            way to its end. It is None for a lone protocol from rest that is no `Leg`, such as
            `Ramp`, whose history is spaced evenly in steps.
        modulus: stress over elastic strain, for legs under strain control; or None.
        beginning: the end of the result that the run goes on from; or None.
    """

    path: LoadSegment
    leg_count: Any
    modulus: Array | None
    beginning: Start | None
    first_leg: ActiveLeg  # once it is prepared
    _leaves = ("path", "leg_count", "modulus", "beginning")

    def prepared(self, run: Run) -> Self:
        if "first_leg" in vars(self):
            return self
        start = self.beginning or Start(run.zero, run.zero, run.zero)
        traced = self._with(path=jax.tree.map(jnp.asarray, self.path))  # to take traced indices
        return traced._with(first_leg=traced._leg(run, as_int32(0), start, as_int32(0)))

    def first_time(self, run: Run) -> Array:
        return self.first_leg.start.time

    def start(self, run: Run) -> LegProgress:
        progress = LegProgress(self.first_time(run), as_int32(0), jnp.zeros(2, run.zero.dtype))
        if run.program.is_recorded:
            no_step = jnp.zeros_like(progress.integrals)
            progress = progress._replace(iterations=as_int32(0), last_step=no_step)
        if self.leg_count is not None:
            progress = progress._replace(history_row=as_int32(-1))
        if len(self.path.to_strain) == 1:
            return progress
        return progress._replace(leg=self.first_leg, has_ended=jnp.bool_(False), first_x=run.origin)

    def _leg(self, run: Run, number: Array, start: Start, first_step: Array) -> ActiveLeg:
        segment = take(self.path, number)
        schedule, to_stress = segment.schedule, run.zero + jnp.inf
        if self.leg_count is not None:  # a lone protocol is scheduled from rest as it stands
            schedule = scheduled_from(segment, start, self._modulus(run))
            to_stress = jnp.where(segment.is_strain_controlled, segment.to_stress, jnp.inf)
        duration = jnp.fmin(schedule.until_time - start.time, schedule.clock_at_end())
        longest, steps = schedule.longest_step, []
        if self.leg_count is not None:
            steps.append(self._rows_of_leg(run).astype(run.zero.dtype))
        if run.roles.fields_in_time:
            steps.append(run.zero + _STEPS_OF_A_CHANGING_FIELD)
        for fewest in steps:
            # A leg that begins at its target may last a few roundings of the time.
            least = 8 * jnp.finfo(duration.dtype).eps * start.time
            longest = jnp.minimum(longest, jnp.maximum(duration / fewest, least))
        return ActiveLeg(number, start, first_step, schedule, to_stress, longest)

    def _modulus(self, run: Run) -> Array:
        """Return the modulus; without one, no leg uses it, and any finite number will do."""
        return run.zero + 1 if self.modulus is None else self.modulus

    def _rows_of_leg(self, run: Run) -> Array:
        return jnp.maximum(run.inputs.saving.history_rows // self.leg_count, 1)

    def before_step(self, run: Run, state: State) -> State:
        progress, now = state.progress, state.now
        if progress.leg is None:
            return state
        start = Start(now.t, self.stress(run, state), run.load.strain(now.x, state.totals))
        leg = self._leg(run, progress.leg.number + 1, start, state.steps)
        begun = progress._replace(
            clock_offset=now.t, leg=leg, has_ended=jnp.bool_(False), first_x=now.x
        )
        return state._replace(
            progress=select(progress.has_ended, begun, progress),
            is_stale=state.is_stale | progress.has_ended,
        )

    def stress(self, run: Run, state: State) -> Array:
        clock = state.now.t - state.progress.clock_offset
        return active_leg(run, state).stress(run, clock, state.now.x, state.totals)

    def after_jump(self, progress: LegProgress) -> LegProgress:
        x = progress.first_x
        return progress if x is None else progress._replace(first_x=jnp.zeros_like(x))

    def judged(self, run: Run, state: State) -> State:
        progress, leg = state.progress, active_leg(run, state)
        status = self._status_of_leg(run, state)
        saves = ~state.is_stale & (state.now.t >= next_time_to_save(run, state))
        progress = progress._replace(saved=progress.saved + saves)
        if progress.iterations is not None:
            progress = progress._replace(iterations=progress.iterations + 1)
        has_ended = jnp.isin(status, jnp.asarray(FINISHED)) & ~state.is_stale
        if self.leg_count is not None:
            progress = progress._replace(history_row=self._history_row(run, state, has_ended))
        if progress.leg is not None:
            goes_on = has_ended & (leg.number + 1 < self.leg_count)
            progress = progress._replace(has_ended=goes_on)
            status = jnp.where(goes_on, as_int32(Status.RUNNING), status)
        return state._replace(status=status, progress=progress)

    def _status_of_leg(self, run: Run, state: State) -> Array:
        """Return the status that the run would have if the present leg were its last."""
        now, leg = state.now, active_leg(run, state)
        schedule, stepper = leg.schedule, cast(TimeStepper, run.stepper)
        speed, strain = (
            run.landscape.mean_speed(now.velocity),
            leg.strain_gained(run, now.x, state.totals),
        )
        has_blown_up = state.is_stuck & (stepper.fixed_dt is not None)
        # A leg to a total strain knows beforehand when it will be there.
        aims_at_strain = jnp.isfinite(self.path.to_strain[leg.number])
        return first_that_holds(
            (~jnp.isfinite(now.velocity).all() | has_blown_up, Status.NOT_FINITE),
            (leg.share_of_stress(self.stress(run, state)) >= 1, Status.REACHED_STRESS),
            (strain >= schedule.until_strain, Status.REACHED_STRAIN),
            (now.t >= state.progress.clock_offset + schedule.clock_at_end(), Status.REACHED_STRESS),
            (_is_at_rest(run, state, speed) & stepper.knows_speed(run, state), Status.AT_REST),
            ((now.t >= schedule.until_time) & aims_at_strain, Status.REACHED_STRAIN),
            (now.t >= schedule.until_time, Status.REACHED_TIME),
            (self._is_endless(run, state, speed, strain), Status.UNBOUNDED),
            (state.is_stuck, Status.STALLED),
            (state.steps >= run.inputs.max_steps, Status.OUT_OF_STEPS),
        )

    def _is_endless(self, run: Run, state: State, speed: Array, strain: Array) -> Array:
        """Return whether dislocations have run away, and the leg's end is not within its steps."""
        leg, max_steps, landscape = active_leg(run, state), run.inputs.max_steps, run.landscape
        schedule, time = leg.schedule, state.now.t - leg.start.time
        # A noisy strain goes up and down, and says nothing of when it will reach its end.
        strain_share = 0 if run.roles.noises else strain / schedule.until_strain
        done = jnp.maximum(
            jnp.maximum(time / (schedule.until_time - leg.start.time), strain_share),
            (state.now.t - state.progress.clock_offset) / schedule.clock_at_end(),
        )
        waits_for_rest = (done == 0) | (speed > schedule.pause_above)
        waits_for_rest &= jnp.isinf(schedule.until_time) & jnp.isinf(schedule.until_strain)
        # Spreading slows down to any speed; only the load can keep the motion up.
        stress = self.stress(run, state)
        driving = (level := run.level(stress, state.now.t)).force
        has_run_away = landscape.ran_away(state.now.x, level, since=state.progress.first_x)
        if not run.load.is_uniform:
            driving += when(
                has_run_away, lambda: stress * run.load.gradient(state.now.x), 0 * driving
            )
        waits_for_rest &= run.inputs.mobility * landscape.mean_speed(driving) > schedule.until_speed
        # The end is out of reach at the pace so far, and also if the steps grew with the time.
        left = max_steps - state.steps
        too_slow = (done > 0) & (state.steps > done * max_steps)
        too_slow &= -jnp.log(done) * time / state.memory.dt > left
        too_slow = (too_slow & (state.steps >= _STEPS_BEFORE_FORECAST)) | (left <= 0)
        elastic = jnp.abs(leg.to_stress - leg.start.stress) / self._modulus(run)
        may_arrive = jnp.isfinite(leg.to_stress) & (strain < _HOPELESS_FLOW * elastic)
        return has_run_away & (waits_for_rest | too_slow) & ~may_arrive

    def _history_row(self, run: Run, state: State, has_ended: Array) -> Array:
        """Return the last row of the history that the run has reached."""
        rows, earlier = self._rows_of_leg(run), state.progress.history_row
        share = self._share_of_leg(run, state)
        within_leg = jnp.minimum(as_int32(share * rows.astype(share.dtype)), rows - 1)
        row = active_leg(run, state).number * rows + jnp.where(has_ended, rows, within_leg)
        return jnp.where(state.is_stale, earlier, jnp.maximum(row, earlier))

    def _share_of_leg(self, run: Run, state: State) -> Array:
        """Return how much of the leg is done, from 0 to 1, by the end that is nearest."""
        now, leg = state.now, active_leg(run, state)
        schedule, steps = leg.schedule, (state.steps - leg.first_step).astype(now.t.dtype)
        shares = [
            (now.t - leg.start.time) / (schedule.until_time - leg.start.time),
            (now.t - state.progress.clock_offset) / schedule.clock_at_end(),
            leg.strain_gained(run, now.x, state.totals) / schedule.until_strain,
            leg.share_of_stress(self.stress(run, state)),
            jnp.isfinite(schedule.until_speed) * steps / (steps + 1000),
        ]
        # Rounding must not put a step that lands on a row just before it.
        return jnp.clip(jnp.nan_to_num(jnp.stack(shares)).max() * (1 + 1e-6), 0, 1)

    def entries(self, run: Run, before: State, after: State) -> dict[str, Entry]:
        now, saving, is_last = after.now, run.inputs.saving, after.status >= 0
        if self.leg_count is None:
            entry = history_entry(after.steps, saving.history_rows, ~after.is_stale, is_last)
        else:
            row = after.progress.history_row
            is_new = (row > before.progress.history_row) & (saving.history_rows > 0)
            entry = Entry(is_new | is_last, row, {"index": row + is_last, "stride": as_int32(1)})
        saves = after.progress.saved > before.progress.saved
        row = jnp.where(saves, before.progress.saved, entry.row)
        entry = Entry(entry.is_due | saves, jnp.where(is_last, saving.end_row, row), entry.columns)
        speed = run.landscape.mean_speed(now.velocity)
        curves = with_curves(
            entry, run, after, run.load.strain(now.x, after.totals), speed, after.progress.integrals
        )
        if not run.program.is_recorded:
            return {"curves": curves}
        columns = curves.columns | {"row": before.progress.iterations}
        return {"curves": curves._replace(columns=columns)} | {
            "record": record_entry(run, before, after)
        }

    def summary(self, run: Run, state: State) -> dict[str, Any]:
        found = end_of_curves(run, state) | {"saved": state.progress.saved}
        if run.program.is_recorded:
            found["iterations"] = state.progress.iterations
        if self.leg_count is not None:
            share = state.progress.history_row / (self._rows_of_leg(run) * self.leg_count)
            found["share"] = jnp.maximum(share, 0)
        return found


def _is_at_rest(run: Run, state: State, speed: Array) -> Array:
    """Return whether the motion has died down, and nothing will start it again."""
    leg, landscape = active_leg(run, state), run.landscape
    schedule, has_no_end_in_time = leg.schedule, jnp.isinf(leg.schedule.until_time)
    # With a speed to wait for, that is the user's own test of rest.
    is_still = largest(state.now.velocity) <= run.inputs.mobility * landscape.default_tol
    is_still &= jnp.isinf(schedule.until_speed)
    rests = (speed <= schedule.until_speed) | (is_still & schedule.is_constant & has_no_end_in_time)
    if state.log is not None:
        rests &= (state.steps > 0) & jnp.isinf(state.log.next_time)
    rests &= not run.roles.noises
    only_strain_ends = (
        has_no_end_in_time & jnp.isinf(schedule.until_stress) & jnp.isinf(leg.to_stress)
    )
    is_spent = is_still & only_strain_ends
    if run.load.is_uniform:
        is_spent &= has_nothing_to_strain(run, state)
    else:  # the gradient of a field is too costly for every step
        is_spent = when(is_spent, lambda: jnp.bool_(has_nothing_to_strain(run, state)), is_spent)
    return (rests | is_spent) & (not run.roles.fields_in_time)
