"""Branches, loops and maps that stay cheap on CPUs, on GPUs and under `vmap`.

Under `vmap`, JAX runs a branch or an iteration of a loop for all members of an ensemble if any
needs it, and discards the other results. `when` and `while_loop` know whose results will be
discarded, and never work or wait for those members in the branches and loops inside.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.derivatives import sparse_jvp, varied_leaves
from jaxdd.base.surroundings import on_cpu
from jaxdd.base.trees import Tree, take

_BRANCHING = 32
Log = TypeVar("Log")


class _Need:
    """Whether this member uses the result of the code that is being traced.

    It also notes which arrays `when` has made meanwhile, and from what. In a member that is not
    needed they still equal those, so selecting them again would only copy them.
    """

    def __init__(self, flag: Array) -> None:
        self.flag = flag
        self._made_from: dict[int, tuple[Any, Any]] = {}  # holding each array keeps its id unique

    def note(self, made: Tree, source: Tree) -> None:
        for new, old in zip(jax.tree.leaves(made), jax.tree.leaves(source), strict=True):
            if new is not old:
                self._made_from[id(new)] = new, old

    def select(self, new: Any, old: Any) -> Any:
        """Return the array that is `new` in the members that are needed, and else `old`."""
        source = new
        while source is not old and id(source) in self._made_from:
            source = self._made_from[id(source)][1]
        return new if source is old else jnp.where(self.flag, new, old)


_need: ContextVar[_Need | None] = ContextVar("need", default=None)


@jax.custom_batching.custom_vmap
def in_any_member(flag: Array) -> Array:
    """Return `flag`, or under `vmap` whether it is set in any member.

    A `cond` on the result stays a real branch under `vmap`, instead of running both sides.
    """
    return flag


@in_any_member.def_vmap
def _reduce_over_members(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_member(jnp.any(flags)), False


@jax.custom_batching.custom_vmap
def _in_this_member(flag: Array) -> Array:
    """Return `flag`, given that it is set in some member: a constant True unless under `vmap`."""
    return jnp.ones_like(flag)


_in_this_member.def_vmap(lambda size, batched, flags: (flags, batched[0]))


def _if_needed(condition: Array) -> Array:
    need = _need.get()
    return condition if need is None else condition & need.flag


def needed_if(condition: Array, compute: Callable[[], Tree]) -> Tree:
    """Return `compute()`, whose result may be read only for members where the condition holds."""
    return _within(_Need(condition), compute)


def _within(need: _Need, compute: Callable[[], Tree]) -> Tree:
    token = _need.set(need)
    try:
        return compute()
    finally:
        _need.reset(token)


def _where_it_holds(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Choose as `when` does, given that the condition holds in some member."""
    need = _Need(_in_this_member(condition))
    return jax.tree.map(need.select, _within(need, compute), otherwise)


def in_any_needed_member(flag: Array) -> Array:
    """Return whether `flag` is set in any member whose result will be used."""
    return in_any_member(_if_needed(flag))


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `compute()` if the condition holds, else `otherwise`.

    The computation is skipped when no member needs it.
    """
    condition = _if_needed(condition)
    computed = partial(_where_it_holds, condition, compute, otherwise)
    found = lax.cond(in_any_member(condition), computed, lambda: otherwise)
    if (need := _need.get()) is not None:
        need.note(found, otherwise)
    return found


def only_if(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `compute()` if the condition holds, else `otherwise`, as `when` does.

    Under `vmap` too, a NaN in a result that is discarded cannot spoil a derivative.
    """

    def for_some_member() -> Tree:
        return lax.cond(_in_this_member(condition), compute, lambda: otherwise)

    return lax.cond(in_any_member(condition), for_some_member, lambda: otherwise)


def while_loop(goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], first: Tree) -> Tree:
    """Run `lax.while_loop`, without waiting for members whose results will be discarded."""

    def condition(carry: Tree) -> Array:
        return _if_needed(goes_on(carry))

    def iteration(carry: Tree) -> Tree:
        return needed_if(_in_this_member(condition(carry)), lambda: step(carry))

    return lax.while_loop(condition, iteration, first)


def logged_loop(
    goes_on: Callable[[Tree, Log], Array],
    step: Callable[[Tree], Tree],
    write: Callable[[Log, Tree, Tree, Array], Log],
    first: Tree,
    log: Log,
) -> tuple[Tree, Log]:
    """Run a `while_loop` that writes into a large log, which is never copied, even under `vmap`.

    `write` takes the log, the carry before and after a step, and whether this member has taken the
    step. If it has not, the log's content must stay as it is.
    """

    def condition(both: tuple[Tree, Log]) -> Array:
        return _if_needed(goes_on(*both))

    def iteration(both: tuple[Tree, Log]) -> tuple[Tree, Log]:
        (before, log), steps = both, _in_this_member(condition(both))
        after = _where_it_holds(steps, partial(step, before), before)
        return after, needed_if(steps, partial(write, log, before, after, steps))

    return lax.while_loop(lambda both: in_any_member(condition(both)), iteration, (first, log))


def map_rows(function: Callable[[Any], Tree], rows: Any, width: int) -> Tree:
    """Apply a function that works on `width` numbers to each row, in bounded memory."""
    count = len(jax.tree.leaves(rows)[0])
    most = max(1, (2**17 if on_cpu() else 2**22) // max(width, 1))
    if count <= most:
        return jax.vmap(function)(rows)
    # The batches are of equal size, since a remainder would be compiled separately.
    batches = -(-count // most)
    places = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    mapped = lax.map(jax.checkpoint(jax.vmap(function)), take(rows, places))
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:count], mapped)


def map_blocks(function: Callable[[Any], Array], rows: Any, width: int) -> Array:
    """Apply a function of many rows, each with `width` numbers, to blocks that fit the cache."""
    count = len(jax.tree.leaves(rows)[0])
    blocks = -(-count * width // (2**14 if on_cpu() else 2**22))
    if blocks <= 1 or count <= 1:
        return function(rows)
    size = -(-count // min(blocks, count))
    padded = jax.tree.map(lambda leaf: jnp.resize(leaf, (-(-count // size), size)), rows)
    mapped = lax.map(jax.checkpoint(function), padded)
    return mapped.reshape(-1, *mapped.shape[2:])[:count]


def unless_idle(is_needed: Array, compute: Callable[[], Tree]) -> Tree:
    """Return `compute()`; or on a CPU zeros, if no member has any row that `is_needed` marks."""
    if not on_cpu():
        return compute()
    run = jax.jit(compute)  # so that it is traced once
    shapes = run.eval_shape()

    def zeros() -> Tree:
        return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

    return lax.cond(in_any_member(is_needed.any()), run, zeros)


def map_needed_blocks(
    function: Callable[[Any], Array], rows: Any, is_needed: Array, width: int
) -> Array:
    """Apply a function to blocks of rows as `map_blocks` does, but stack its results.

    A block without any row that `is_needed` gives zeros. The function also takes the block's part
    of `is_needed`, which is false for the rows that pad the last.
    """
    count = len(is_needed)
    blocks = min(max(-(-count * width // (2**14 if on_cpu() else 2**22)), 1), count)
    if blocks <= 1:
        return function((rows, is_needed))[None]
    size = -(-count // blocks)
    shape = (-(-count // size), size)
    flags = jnp.pad(is_needed, (0, math.prod(shape) - count)).reshape(shape)
    padded = jax.tree.map(lambda leaf: jnp.resize(leaf, shape), rows)
    return lax.map(
        jax.checkpoint(lambda block: unless_idle(block[1], partial(function, block))),
        (padded, flags),
    )


def map_members(function: Callable[..., Tree], *ensembles: Any) -> Tree:
    """Apply a function to each member inside compiled code, a bounded number at a time."""
    return lax.map(lambda member: function(*member), ensembles, batch_size=None if on_cpu() else 64)


def fenced(compute: Callable[[Any], Tree], operands: Any) -> Tree:
    """Return `compute(operands)`, compiled as separate loops that fuse with nothing outside.

    XLA would otherwise fuse the gathers into the pair loop, which then does not vectorise, and
    copy that loop into each sum that reads it. It fuses nothing across a branch.
    """
    if not on_cpu():
        return compute(operands)
    run = jax.jit(compute)  # so that it is traced once
    shapes = run.eval_shape(operands)

    def never(operands: Any) -> Tree:
        return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

    return lax.cond(lax.optimization_barrier(jnp.bool_(True)), run, never, operands)


def sum_of_slices(values: Array, axis: int) -> Array:
    """Sum along an axis by adding its slices, which on CPUs is several times faster than `sum`."""
    first, *others = jnp.unstack(values, axis=axis)
    return sum(others, first)


def counted_loop(count: Array, most: int, body: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
    """Run a `bounded_loop`, but as a plain loop unless it is differentiated.

    That compiles and runs faster.
    """
    closed, shapes = jax.make_jaxpr(body, return_shape=True)(jnp.int32(0), first)

    def with_constants(constants: list[Array], k: Array, carry: Tree) -> Tree:
        found = jax.core.eval_jaxpr(closed.jaxpr, constants, k, *jax.tree.leaves(carry))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    @jax.custom_jvp
    def loop(operands: tuple[Array, list[Array], Tree]) -> Tree:
        count, constants, first = operands
        return lax.fori_loop(jnp.int32(0), count, partial(with_constants, constants), first)

    @partial(loop.defjvp, symbolic_zeros=True)
    def differentiated(primals: Any, tangents: Any) -> Any:
        def bounded(operands: tuple[Array, list[Array], Tree]) -> Tree:
            count, constants, first = operands
            return bounded_loop(count, most, partial(with_constants, constants), first)

        return sparse_jvp(bounded, primals[0], varied_leaves(tangents[0]))

    return loop((jnp.asarray(count, jnp.int32), closed.consts, first))


def bounded_loop(count: Array, most: int, body: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
    """Run `count` ≤ `most` iterations as `lax.fori_loop` does, but reverse-differentiably."""

    def level(span: int, start: Array, carry: Tree) -> Tree:
        """Run `span` iterations from `start`. Nested loops skip those beyond `count` in bulk."""
        if span == 1:
            return body(start, carry)
        part = span // _BRANCHING

        # A checkpoint inside the branch would store all that the body closes over, per iteration.
        @jax.checkpoint
        def if_due(carry: Tree, k: Array) -> tuple[Tree, None]:
            due = in_any_member(k < count)
            return lax.cond(due, partial(level, part), lambda _, carry: carry, k, carry), None

        return lax.scan(if_due, carry, start + jnp.arange(0, span, part, dtype=jnp.int32))[0]

    return level(_BRANCHING ** math.ceil(math.log(most + 1, _BRANCHING)), jnp.int32(0), first)
