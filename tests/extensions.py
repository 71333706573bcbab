"""A user's own classes, from public names alone. docs/extending.md shows the first four."""

import jax
import jax.numpy as jnp

import jaxdd as dd


class Sinks(dd.Mechanism):
    """Discs that swallow the dislocations that enter them, each until it has no room left."""

    positions: jax.Array
    width: float
    room: jax.Array
    axes = {"positions": ("site", "axis"), "room": ("site",)}
    ignores_empty_slots = True

    def longest_move(self, system, retries):
        return self.width / 4

    def next_event(self, now):
        system = now.system
        apart = system.positions[None] - self.positions[:, None]
        distances = jnp.hypot(*system.cell.nearest(apart[..., 0], apart[..., 1]))
        inside = (distances < self.width) & system.burgers.any(axis=1) & (self.room[:, None] > 0)
        site = jnp.argmax(inside.any(axis=1))
        return dd.Event(
            position=self.positions[site],
            is_due=inside.any(),
            burgers=jnp.where(inside[site, :, None], 0, system.burgers),
            mechanism=self.updated(room=self.room.at[site].add(-inside[site].sum())),
        )


class BelowSurface(dd.Cell):
    """The half-space y < height, whose surface is free of traction."""

    height: float

    def image_energy(self, p, b, q, c, core):
        def green(p, q):
            rho2 = jnp.sum((p - q) ** 2) + core**2
            depths = 4 * (self.height - p[1]) * (self.height - q[1])
            return (depths - rho2 * jnp.log(rho2 + depths)) / 4

        def across(function, point, burgers):
            return jax.jvp(function, (point,), (jnp.array([-burgers[1], burgers[0]]),))[1]

        return across(lambda p: across(lambda q: green(p, q), q, c), p, b)

    def depth_at(self, x, y):
        return self.height - y

    def free_shifts(self):
        return True, False

    def draw(self, ax):
        ax.axhline(self.height, color="black")


class BarzilaiBorwein(dd.Solver):
    """Steepest descent, with the step length that would have suited the last step."""

    def init(self, problem, point):
        return 1 / problem.stiffness

    def step(self, problem, point, length):
        most = problem.max_move(point.x)
        new = problem.evaluate(point.x - jnp.clip(length * point.gradient, -most, most))
        move, change = new.x - point.x, new.gradient - point.gradient
        length = jnp.where(move @ change > 0, move @ move / (move @ change), length)
        return new, length, 1


class Stiffer(dd.Medium):
    """An isotropic crystal whose modulus is `factor` times the unit of stress."""

    factor: float

    def pair_energy(self, x, y, core):
        rho2 = x * x + y * y + core * core
        tensor = -jnp.log(rho2) / 2 - y * y / rho2, x * y / rho2, -jnp.log(rho2) / 2 - x * x / rho2
        return tuple(self.factor * part for part in tensor)


class Corrugated(dd.PeriodicX):
    """A row whose slip planes have one ripple in each period: a self-energy alone."""

    depth: float

    def __init__(self, lx, depth):
        super().__init__(lx)
        self.depth = depth

    def self_energy(self, p, b, core):
        return -self.depth * (b @ b) * jnp.cos(2 * jnp.pi * p[0] / self.lx)


class Squeezed(dd.Medium):
    """The usual energy, of heights multiplied by `ratio`. It is no crystal, but has no symmetry
    between the axes."""

    ratio: float

    def pair_energy(self, x, y, core):
        return Stiffer(1.0).pair_energy(x, self.ratio * y, core)

    def row_energy(self, x, y, core, period, axis):
        y = self.ratio * y
        x, y, k = (x, y, jnp.pi / period) if axis == 0 else (y, x, jnp.pi / (self.ratio * period))
        ya = jnp.sqrt(y * y + core * core)
        delta = 2 * jnp.sinh(k * ya) ** 2 + 2 * jnp.sin(k * x) ** 2
        even, odd = k * jnp.sinh(2 * k * ya) / (ya * delta), k * jnp.sin(2 * k * x) / delta
        tensor = -jnp.log(delta) / 2 - y * y * even, y * odd, -jnp.log(delta) / 2 + ya * ya * even
        return tensor if axis == 0 else tensor[::-1]


class Burst(dd.Mechanism):
    """At one time, it turns all dislocations a quarter, lifts them by 1, and adds three."""

    time: float
    is_spent: bool = False
    travelled: float = 0.0
    extra_slots = 3

    def update(self, before, now):
        moves = now.system.positions - before.system.positions
        return self.updated(travelled=self.travelled + jnp.abs(moves).sum())

    def next_event(self, now):
        burgers = now.system.burgers
        return dd.Event(
            position=jnp.zeros(2),
            time=jnp.where(self.is_spent, jnp.inf, self.time),
            moves=jnp.broadcast_to(jnp.array([0, 1]), burgers.shape),
            burgers=burgers @ jnp.array([[0, 1], [-1, 0]]),
            added=([[1e7, 0], [0, 0], [2e7, 0], [-3e7, 0]], [[1, 0], [0, 0], [1, 0], [-1, 0]]),
            mechanism=self.updated(is_spent=True),
        )
