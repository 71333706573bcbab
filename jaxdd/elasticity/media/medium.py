"""Media: the crystal's elasticity, as the energy of a pair of dislocations."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

import jaxdd
from jaxdd.base.parts import Part, overrides
from jaxdd.base.trees import select
from jaxdd.elasticity.media import kernels
from jaxdd.elasticity.media.kernels import Kernel, wrap
from jaxdd.elasticity.media.segments import SegmentKernel
from jaxdd.elasticity.media.tensor import Tensor

_ROWS = 8  # to each side; their ripple fades about 500-fold from one to the next


class Kernels(Protocol):
    """A field of one dislocation, alone and summed over images: what cells and sums ask for.

    Kernels are in a frame whose rows of images run along x. `swap` says whether that exchanges the
    axes.
    """

    def _infinite(self, core: Array, swap: Any) -> Kernel: ...
    def _row(self, core: Array, swap: Any, period: Array) -> Kernel: ...
    def _lattice(self, core: Array, swap: Any, short: Array, long: Array) -> Kernel: ...
    def _ewald_split(self, core: Array, swap: Any) -> Any: ...


class Medium(Part):
    """The base class of media. Subclass it for an elasticity of your own.

    Burgers vectors b and c at the separation (x, y) have the energy b·W·c. W must be finite at zero
    separation. Annotated fields are the arguments of the class.

    Examples:
        >>> class Logarithmic(dd.Medium):
        ...     def pair_energy(self, x, y, core):
        ...         w = -jnp.log(x * x + y * y + core * core) / 2
        ...         return w, 0 * w, w
        >>> pair = dd.System([[10, 0], [0, 0]], [[1, 0], [1, 0]], medium=Logarithmic())
        >>> print(dd.glide_forces(pair).round(3))
        [ 0.1 -0.1]
    """

    # Whether it is the isotropic elasticity that bodies, analytic forces and text files assume.
    _is_isotropic: ClassVar[bool] = False
    _has_sum_in_layers: ClassVar[bool] = False
    _takes_phases: ClassVar[bool] = False  # its periodic kernels accept precomputed sines
    _most_summed_directly: ClassVar[int] = 64  # dislocations; beyond that, its Ewald sum is faster
    _most_without_mesh: ClassVar[int] = 0  # up to which Ewald's sum without a mesh beats both

    def pair_energy(self, x: Array, y: Array, core: Array) -> tuple[Array, Array, Array]:
        """W in the infinite crystal.

        Args:
            x: an array of separations along x, in b.
            y: likewise along y.
            core: the core width, in b.

        Returns:
            (Wxx, Wxy, Wyy), each with the shape of x, in D.
        """
        raise NotImplementedError

    def row_energy(
        self, x: Array, y: Array, core: Array, period: Array, axis: int
    ) -> tuple[Array, Array, Array]:
        """W summed over a row of images, up to a constant. Only periodic cells need it.

        Args:
            x: an array of separations along x, in b. Along the row they are within half a period.
            y: likewise along y.
            core: the core width, in b.
            period: between the images, in b.
            axis: 0 for a row along x, 1 for one along y.

        Returns:
            (Wxx, Wxy, Wyy), each with the shape of x, in D.
        """
        raise NotImplementedError

    def check(self, system: "jaxdd.System") -> None:
        """Raise a ValueError if the medium does not suit a system.

        Args:
            system: the system or the ensemble that is about to be computed with.
        """

    def _check_plain_numbers(self, material: "jaxdd.Material") -> None:
        """Warn if its constants, which were given without units, do not suit this material."""

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments from which a built-in medium can be built again."""
        return {}

    @property
    def _couples_screws(self) -> bool:
        """Whether edges also strain the crystal along their lines."""
        return False

    def _with_screws(self, poisson_ratio: Any) -> Kernels:
        """Return the pair energy of Burgers vectors with three components."""
        raise ValueError(f"{type(self).__name__}, a medium of your own, takes only edges.")

    def _displacements(self, poisson_ratio: Any, size: int) -> Kernels:
        """Return the kernels of V, row by row, and then of −ln r.

        A dislocation displaces the crystal by b·θ/2π + V·b. V has `size` rows, or two if the third
        is zero.
        """
        raise ValueError(f"{type(self).__name__}, a medium of your own, has no displacements.")

    def _hooke(self, stress: Array, poisson_ratio: Any) -> tuple[Array, Array | None]:
        """Return the strain under (P, 2, 2) or (P, 3, 3) stresses, given that εzz = 0.

        The latter's σzz is ignored, and returned too.
        """
        raise ValueError(f"{type(self).__name__}, a medium of your own, has no elastic constants.")

    # The medium itself serves as the `Kernels` of edges.

    def _infinite(self, core: Array, swap: Any) -> Kernel:
        w = _in_frame(lambda x, y, _: self.pair_energy(x, y, core), swap)
        return lambda y: lambda x: w(x, y)

    def _row(self, core: Array, swap: Any, period: Array) -> Kernel:
        w = _in_frame(lambda x, y, axis: self.row_energy(x, y, core, period, axis), swap)
        return self._shifted(lambda y: lambda x: w(period * wrap(x / period), y), core, swap)

    def _lattice(self, core: Array, swap: Any, short: Array, long: Array) -> Kernel:
        return self._shifted(_sum_of_rows(self._row(core, swap, short), long, _ROWS), core, swap)

    def _over_segments(self, like: Array) -> SegmentKernel:
        """Return the mean of W over a segment, in the precision of `like`."""
        raise NotImplementedError

    def _shifted(self, kernel: Kernel, core: Array, swap: Any) -> Kernel:
        return kernels.shifted(kernel, self._infinite(core, swap), core)

    def _ewald_stretch(self, has_screws: bool) -> float | None:
        """Return how much finer its Ewald mesh is than the isotropic one; None if it has none."""
        return None

    def _ewald_split(self, core: Array, swap: Any) -> Any:
        """Return its kernel split into short and long range, if it has an `_ewald_stretch`."""
        raise NotImplementedError

    def _energy_factor(self) -> Any:
        """Return the rough ratio of its energies to isotropic ones, which scales the defaults."""
        return 1

    def _modulus(self, direction: Any) -> Any:
        """Return stress over elastic strain for this load, or None if that needs a material."""
        return None


def _sum_of_rows(row: Kernel, long: Array, rows: int) -> Kernel:
    """Sum so many `rows` to each side into a lattice with no mean stress, up to a constant."""
    # Far from a row, W falls in proportion to the height. A parabola cancels that mean stress.
    far = row(long * jnp.array([rows, rows + 1], long.dtype))(jnp.zeros_like(long))

    def w(x: Array, y: Array) -> Tensor:
        height = wrap(y / long) + jnp.zeros_like(x)

        def add(n: Array, total: Tensor) -> Tensor:
            return total.plus(row((height - n.astype(height.dtype)) * long)(x))

        parabola = jax.tree.map(lambda at: (at[0] - at[1]) * height**2, far)
        return lax.fori_loop(jnp.int32(-rows), jnp.int32(rows + 1), add, parabola)

    return lambda y: lambda x: w(x, y)


def _in_frame(energy: Callable[..., Any], swap: Any) -> Callable[[Array, Array], Tensor]:
    def as_it_is(x: Array, y: Array) -> Tensor:
        return Tensor(*jnp.broadcast_arrays(*energy(x, y, 0), x, y)[:3])

    def swapped(x: Array, y: Array) -> Tensor:
        return Tensor(*jnp.broadcast_arrays(*energy(y, x, 1)[::-1], x, y)[:3])

    if isinstance(swap, bool):
        return swapped if swap else as_it_is
    return lambda x, y: select(swap, swapped(x, y), as_it_is(x, y))


def check_medium(medium: object) -> Medium:
    if not isinstance(medium, Medium):
        raise TypeError(f"medium must be of a subclass of Medium, but is {medium!r:.60}.")
    if not overrides(medium, Medium, "pair_energy"):
        raise TypeError(f"{type(medium).__name__} is no medium, since it has no pair_energy.")
    return medium
