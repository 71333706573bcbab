"""Forces from hand-written stress fields, in NumPy. It shares no code with jaxdd.

The stress is that of Cai et al. (2006), written in four sums over a source's images:
Σ 1/ρ², Σ x/ρ², Σ 1/ρ⁴ and Σ x/ρ⁴. For a row, they follow from Σ 1/(z − nL) = k cot kz.
"""

import numpy as np

import jaxdd as dd


def _single_sums(x, ya2):
    inverse = 1 / (x * x + ya2)
    return inverse, x * inverse, inverse**2, x * inverse**2


def _row_sums(x, ya2, period):
    k, ya = np.pi / period, np.sqrt(ya2)
    first = k / np.tan(k * (x - period * np.round(x / period) - 1j * ya))
    second = k * k + first * first
    a = first.imag / ya
    return a, first.real, (a - second.real) / (2 * ya2), second.imag / (2 * ya)


def _stress(x, y, core, source, period=None):
    ya2 = y * y + core * core
    a, b, c, d = _single_sums(x, ya2) if period is None else _row_sums(x, ya2, period)
    bx, by = source.T
    xx = -bx * y * (3 * a - 2 * y * y * c) - by * (2 * y * y * d - b)
    xy = bx * (b - 2 * y * y * d) + by * y * (a - 2 * ya2 * c)
    yy = bx * y * (a - 2 * ya2 * c) + by * (b + 2 * ya2 * d)
    return np.array([xx, xy, yy])


def _cell_stress(x, y, core, source, cell):
    lx, ly = (float(getattr(cell, name, np.nan)) for name in ("lx", "ly"))
    if isinstance(cell, dd.Infinite):
        return _stress(x, y, core, source)
    if isinstance(cell, dd.PeriodicX):
        return _stress(x, y, core, source, lx)
    if isinstance(cell, dd.PeriodicY):
        # A quarter turn lays the row along x.
        xx, xy, yy = _stress(y, -x, core, source[:, ::-1] * [1, -1], ly)
        return np.array([yy, -xy, xx])
    if isinstance(cell, dd.ImageSum):
        span = range(-cell.images, cell.images + 1)
        return sum(_stress(x - m * lx, y - n * ly, core, source) for m in span for n in span)
    y = y - ly * np.round(y / ly)
    rows = int(np.ceil(max(6, 60 * core / lx) * lx / ly))
    stress = sum(_stress(x, y - n * ly, core, source, lx) for n in range(-rows, rows + 1))
    stress[0] += 4 * np.pi * source[:, 0] * y / (lx * ly)
    return stress


def forces(system, stress=0.0, rows=None):
    """The force on the dislocations in `rows`; by default on all."""
    positions, burgers = np.asarray(system.positions, float), np.asarray(system.burgers, float)
    rows = np.arange(len(positions)) if rows is None else np.asarray(rows)
    x, y = np.moveaxis(positions[rows, None] - positions, -1, 0)
    fields = _cell_stress(x, y, float(system.core), burgers, system.cell)
    fields[:, np.arange(len(rows)), rows] = 0
    applied = np.array([[0, stress], [stress, 0]]) if np.ndim(stress) == 0 else np.array(stress)
    xx, xy, yy = fields.sum(-1) + applied.ravel()[[0, 1, 3], None]
    bx, by = burgers[rows].T
    return np.stack([xy * bx + yy * by, -xx * bx - xy * by], axis=1)


def glide_forces(system, stress=0.0):
    burgers = np.asarray(system.burgers, float)
    length = np.hypot(*burgers.T)
    return (forces(system, stress) * burgers).sum(1) / np.where(length == 0, 1, length)


def max_force(system, stress=0.0):
    return np.abs(glide_forces(system, stress)[~np.asarray(system.pinned)]).max(initial=0)


def hessian(system, step=1e-5):
    """Along the glide directions, by central differences of each pair's stress."""
    positions, burgers = np.asarray(system.positions), np.asarray(system.burgers)
    directions = burgers / np.hypot(*burgers.T)[:, None]
    (bx, by), (dx, dy) = burgers.T[..., None], directions.T[..., None]
    separations = positions[:, None] - positions

    def pair_forces(moves):
        x, y = np.moveaxis(separations + moves, -1, 0)
        xx, xy, yy = _cell_stress(x, y, float(system.core), burgers, system.cell)
        return ((xy * bx + yy * by) * dx - (xx * bx + xy * by) * dy) * (1 - np.eye(len(burgers)))

    def slope(moves):
        near, far = (pair_forces(k * step * moves) - pair_forces(-k * step * moves) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return slope(directions[None]) - np.diag(slope(directions[:, None]).sum(1))
