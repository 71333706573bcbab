"""A linear map whose transpose is given, so that each direction runs code of our own choice.

If JAX transposed a compiled function itself, it would compile both directions with its own options,
and run the members of an ensemble one after another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A linear function from some arrays to others.

    Attributes:
        forward: from the inputs to the outputs.
        backward: from the cotangents that are not zero, by their places, to those of all inputs.
        outputs: arrays with the shapes of the outputs.
    """

    forward: Callable[[Sequence[Array]], Sequence[Array]]
    backward: Callable[[dict[int, Array]], Sequence[Array]]
    outputs: Sequence[Any]

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        return _linear.bind(*inputs, map=self)


def _apply(*inputs: Array, map: LinearMap) -> list[Array]:
    return list(map.forward(inputs))


def _shapes(*inputs: Any, map: LinearMap) -> list[Any]:
    return [jax.core.ShapedArray(each.shape, each.dtype) for each in map.outputs]


def _differentiated(primals: Any, tangents: Any, *, map: LinearMap) -> tuple[Any, Any]:
    return map(primals), map([ad.instantiate_zeros(each) for each in tangents])


def _transposed(cotangents: Any, *inputs: Any, map: LinearMap) -> list[Array | None]:
    given = {k: each for k, each in enumerate(cotangents) if not isinstance(each, ad.Zero)}
    pairs = zip(inputs, map.backward(given), strict=True)
    return [cotangent if ad.is_undefined_primal(each) else None for each, cotangent in pairs]


def _batched(inputs: Any, axes: Any, *, map: LinearMap) -> tuple[list[Array], list[int]]:
    return jax.vmap(partial(_apply, map=map), tuple(axes))(*inputs), [0] * len(map.outputs)


_linear = Primitive("jaxdd_linear_map")
_linear.multiple_results = True
_linear.def_impl(_apply)
_linear.def_abstract_eval(_shapes)
ad.primitive_jvps[_linear] = _differentiated
ad.primitive_transposes[_linear] = _transposed
batching.primitive_batchers[_linear] = _batched
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))
