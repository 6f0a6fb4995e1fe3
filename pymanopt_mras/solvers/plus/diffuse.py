"""Diffuse scattering, where paths are too many and too faint to be placed one by one.

Rays fit such a channel on the sampled antennas and subcarriers, but in partly wrong places, so
they predict the others badly. They do show where the power is. A Gaussian prior with that
profile, blurred, gives a linear estimate that averages over the places instead of choosing.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...arrays import power
from .fit import Fit
from .rays import Rays

_LEAST_RAYS = 12  # faint rays that make a device diffuse
_SPECULAR = 30.0  # a ray this many times the median's power is left as it is
_BLUR = (2.0, 0.45)  # in cells of angle and of delay
# The linear estimate's weight falls to nothing as the rays' upper quartile grows more significant.
_SIGNIFICANCES, _WEIGHTS = (120.0, 400.0), (0.75, 0.0)


def with_diffuse_parts(fit: Fit) -> dict[int, Rays]:
    """Each device's rays, with the faint ones blended with the linear estimate where it helps."""
    rays, noise = {n: own for n, own in fit.rays.items() if len(own)}, fit.noise
    if not rays or not (weight := _weight(list(rays.values()))):
        return rays
    fields = [_Field(own, faint) for own in rays.values() if (faint := _faint(own)).any()]
    if not fields:
        return rays
    target = fit.residual + sum(field.faint.signal() for field in fields)

    def covariance(flat: np.ndarray) -> np.ndarray:
        dual = flat.reshape(target.shape)
        return (noise * dual + sum(field.signal(field.cells(dual)) for field in fields)).ravel()

    operator = LinearOperator((target.size,) * 2, covariance, dtype=complex)
    dual = cg(operator, target.ravel(), rtol=1e-2, maxiter=50)[0].reshape(target.shape)
    return rays | {field.faint.device: field.blended(dual, weight) for field in fields}


def _weight(devices: list[Rays]) -> float:
    powers = np.concatenate([power(rays.gains) for rays in devices])
    errors = np.concatenate([rays.variances for rays in devices]) - powers
    significance = np.quantile(powers / np.maximum(errors, 1e-15 * powers), 0.75)
    return float(np.interp(np.log(significance), np.log(_SIGNIFICANCES), _WEIGHTS))


def _faint(rays: Rays) -> np.ndarray:
    faint = power(rays.gains) < _SPECULAR * np.median(power(rays.gains))
    return faint & (faint.sum() >= _LEAST_RAYS)


class _Field:
    """One device's prior, on the half-cell grid round its faint rays."""

    def __init__(self, rays: Rays, faint: np.ndarray) -> None:
        self.faint, self._specular = rays[faint], rays[~faint]
        geometry, places = rays.geometry, self.faint.places
        size = geometry.system.num_antennas
        self._angles = np.arange(2 * size) / 2
        self._delays = np.unique(np.round(2 * places[:, 1])[:, None] + np.arange(-2, 3)) / 2
        turns = (self._angles[:, None] - places[:, 0] + size / 2) % size - size / 2
        kernels = [
            np.exp(-0.5 * np.minimum((offsets / width) ** 2, 60))
            for offsets, width in zip(
                (turns, self._delays[:, None] - places[:, 1]), _BLUR, strict=True
            )
        ]
        across, along = (kernel / kernel.sum(axis=0) for kernel in kernels)
        self._variances = (across * self.faint.variances) @ along.T
        self._space = geometry.waves(0, self._angles)
        self._frequency = geometry.waves(1, self._delays) * geometry.pilots[rays.device]

    def cells(self, dual: np.ndarray) -> np.ndarray:
        return self._variances * (self._space.conj() @ (dual @ self._frequency.conj().T))

    def signal(self, cells: np.ndarray) -> np.ndarray:
        return (self._space.T @ cells) @ self._frequency

    def blended(self, dual: np.ndarray, weight: float) -> Rays:
        """The cells that hold all but a thousandth of the estimate become rays too."""
        cells = self.cells(dual)
        order = np.argsort(power(cells), axis=None, kind="stable")
        held = np.cumsum(power(cells).ravel()[order])
        rows, columns = np.unravel_index(order[held > 1e-3 * held[-1]], cells.shape)
        places = np.column_stack([self._angles[rows], self._delays[columns]])
        spread = self.faint.geometry.rays(self.faint.device, places, weight * cells[rows, columns])
        return self._specular + replace(self.faint, gains=(1 - weight) * self.faint.gains) + spread
