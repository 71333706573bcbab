"""The stress of a body's surfaces on its dislocations, from Muskhelishvili's potentials.

It is for checks only, in NumPy, and for a vanishing core. It shares no code with the energies. A
dislocation at z₀ has Φ = γ/(z − z₀), with γ = −i(bx + i by)/2. A stress is (σxx, σxy, σyy).
"""

from typing import Any

import numpy as np

_MODES = 5.5  # per period over thickness; the first that is left out is below 1e-14


def _stress(phi: Any, deviator: Any) -> np.ndarray:
    """Return the stress from Φ and from (σyy − σxx)/2 + iσxy, summed over the last axis."""
    mean, deviator = 2 * phi.real.sum(axis=-1), deviator.sum(axis=-1)
    return np.array([mean - deviator.real, deviator.imag, mean + deviator.real])


def _poles(z: Any, period: float | None) -> tuple[Any, Any, Any]:
    """Return 1/z, 1/z² and 1/z³, each summed over a row of images if there is a period."""
    if period is None:
        return 1 / z, 1 / z**2, 1 / z**3
    k = np.pi / period
    first = k / np.tan(k * z)
    return first, k * k + first**2, first * (k * k + first**2)


def below_surface(z: Any, z0: Any, gamma: Any, period: float | None) -> np.ndarray:
    """Return the stress at the points z, (P, 1), that frees the surface y = 0 of traction."""
    first, second, third = _poles(z - z0.conj(), period)
    mirrored = gamma.conj() * (z0 - z0.conj())
    phi, slope = -gamma * first - mirrored * second, gamma * second + 2 * mirrored * third
    theta = (gamma - gamma.conj()) * first + mirrored * second
    return _stress(phi, (z.conj() - z) * slope + theta)


def in_disk(z: Any, z0: Any, gamma: Any, radius: float) -> np.ndarray:
    """Return the stress that frees the circle |z| = radius of traction."""
    r2, s, g = radius**2, z0.conj(), gamma.conj()
    q = r2 - z * s
    phi = (gamma * s - g * z) / q - g * r2 * (z - z0) / q**2 - (gamma * s).real / r2
    slope = -g / q + ((gamma * s - g * z) * s - g * r2) / q**2 - 2 * g * r2 * (z - z0) * s / q**3
    psi = g * s / q + (g * r2 * s - gamma * s**3) / q**2
    psi += g * s * (2 * r2**2 - z0 * s * (3 * r2 - z * s)) / q**3
    return _stress(phi, z.conj() * slope + psi)


def in_coating(z: Any, z0: Any, gamma: Any, period: float, thickness: float) -> np.ndarray:
    """Return the stress of the surface, and of the substrate that keeps the layer's mean σxx."""
    stress, bx = below_surface(z, z0, gamma, period), -2 * gamma.imag
    mean = 4 * np.pi / (period * thickness) * np.sum(bx * np.maximum(z0.imag, -thickness))
    stress[0] -= mean * (z[:, 0].imag > -thickness)
    return stress


def in_film(z: Any, z0: Any, gamma: Any, period: float, thickness: float) -> np.ndarray:
    """Return the stress that frees y = 0 and y = −thickness, with no net force and no moment.

    The image in each face leaves a smooth traction on the other, which a Fourier series cancels.
    """

    def of_face(z: Any, height: float) -> np.ndarray:
        return below_surface(z - 1j * height, z0 - 1j * height, gamma, period)

    count = int(_MODES * period / thickness) + 2
    x = period * np.arange(2 * count + 1)[:, None] / (2 * count + 1)
    left = [of_face(x + 0j, -thickness), of_face(x - 1j * thickness, 0)]
    tractions = np.fft.rfft(np.concatenate([each[1:] for each in left]))[:, 1:] / len(x)
    kappa = 2 * np.pi * np.arange(1, count + 1) / period

    def waves(y: Any) -> np.ndarray:
        """Return (3, 4, ...): the stresses of the Airy functions e⁻ᵗ and t e⁻ᵗ from each face."""
        found = []
        for sign, t in (1, -kappa * y), (-1, kappa * (y + thickness)):
            e, one = np.exp(-t), np.ones_like(t)
            found += [e * [one, -1j * sign * one, -one], e * [t - 2, -1j * sign * (t - 1), -t]]
        return np.swapaxes(found, 0, 1)

    at_faces = np.concatenate([waves(0.0)[1:], waves(-thickness)[1:]])
    amounts = np.linalg.solve(np.moveaxis(at_faces, -1, 0), -tractions.T[..., None])[..., 0]
    stress = (
        2 * np.einsum("cjpn,nj,pn->cp", waves(z.imag), amounts, np.exp(1j * kappa * z.real)).real
    )

    bx, middle = -2 * gamma.imag, z0.imag + thickness / 2
    force = 4 * np.pi / period * np.sum(bx * middle)
    moment = -2 * np.pi / period * np.sum(bx * (thickness**2 / 4 - middle**2))
    stress[0] -= force / thickness + 12 * moment / thickness**3 * (z[:, 0].imag + thickness / 2)
    return stress + of_face(z, 0) + of_face(z, -thickness)
