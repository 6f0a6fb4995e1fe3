"""Rays: single paths at continuous directions and delays, each with its own variance.

One step proposes the peaks of the matched filter, drops the rays whose evidence is below their
place's threshold (the test of Tipping and Faul's fast sparse Bayesian learning), and moves the
rest by Gauss-Newton with the gains eliminated (variable projection).
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import get_lapack_funcs

from ...arrays import power
from ...signal_model.paths import Paths
from ...signal_model.waves import Waves
from ..cavity import Cavity, Posterior, leverage_of
from .peaks import propose

_STEP_VARIANCE = 0.1  # of a ray's move in one step, in squared cells
_LARGEST_STEP = 0.5  # cells
_MOST_RAYS = 500
_ON_TRIAL = 3  # rays, from which a device must have evidence
_SOFTNESS = 0.6  # of the log odds, since thresholds are themselves uncertain
_OPTIMISM = 1.5  # nats for each ray, since the prior of its place was learnt from the same rays


@dataclass(frozen=True)
class Rays:
    """A :class:`Term`.

    Attributes:
        variances: (k, labels) each gain's power plus its error variance.
        margins: (k,) what each ray explains, over its threshold.
        thresholds: (k,) in nats.
    """

    fitted: Waves
    variances: np.ndarray
    margins: np.ndarray
    thresholds: np.ndarray
    signal: np.ndarray
    leverage: np.ndarray
    cost: float

    @property
    def rays(self) -> tuple[np.ndarray, np.ndarray]:
        """The places and delays, for the prior."""
        return self.fitted.places, self.fitted.delays

    @property
    def waves(self) -> Waves:
        """The rays, each weighted by the chance that it is there at all."""
        chances = special.expit(_SOFTNESS * (self.margins - 1) * self.thresholds)
        return replace(self.fitted, gains=self.fitted.gains * chances[:, None])

    def refitted(self, cavity: Cavity) -> "Rays | None":
        """Add, prune and move."""
        # A new frequency offset may have turned the cavity since this signal was fitted.
        own = self.signal * np.exp(1j * np.angle(np.vdot(self.signal, cavity.signal)))
        known = (*self.rays, self.variances)
        return _step(cavity, cavity.signal - own, known)

    def channel(self, cavity: Cavity) -> Paths:
        """The rays as paths."""
        return self.waves.paths(cavity.operator, cavity.device)

    def error(self, cavity: Cavity) -> float:
        """The gains' errors, and the places'."""
        operator, (places, delays) = cavity.operator, self.rays
        space, frequency = operator.space, operator.frequency
        fit = _RayFit(cavity, places, delays, self.variances)
        whole = space.whole_gram(places) * fit.by_label(frequency.whole_gram(delays))
        error = np.vdot(whole, fit.posterior.covariance).real
        powers, surprise = power(self.fitted.gains).sum(axis=1), self.margins * self.thresholds
        slips = (places.shape[1] + frequency.reach_beyond_pilots(cavity.device)) / (2 * surprise)
        error += powers @ np.minimum(slips, 2) / space.num_labels
        return float(error) / operator.gains[cavity.device] ** 2


def first_rays(cavity: Cavity) -> Rays | None:
    """A device's strongest rays, if any is significant."""
    space = cavity.operator.space
    none = np.zeros((0, len(space.aperture.axes))), np.zeros(0), np.zeros((0, space.num_labels))
    return _step(cavity, cavity.signal, none)


def rays_at(
    cavity: Cavity, places: np.ndarray, delays: np.ndarray, variances: np.ndarray
) -> Rays | None:
    """Rays at (k, q) places and (k,) delays, with (k, labels) variances; None if k is 0."""
    if not len(delays):
        return None
    thresholds = cavity.prior.thresholds(cavity.device, places, delays, len(delays))
    return _RayFit(cavity, places, delays, variances).term(thresholds)


def _step(cavity: Cavity, residual: np.ndarray, known: tuple[np.ndarray, ...]) -> Rays | None:
    room = min(_MOST_RAYS, max(cavity.operator.size // 8, 1)) - len(known[1])
    places, delays, variances, thresholds = propose(cavity, residual, known, room)
    if not len(delays):
        return None
    fit = _RayFit(cavity, places, delays, variances)
    if not (kept := fit.significant(thresholds)).any():
        return None
    fit = fit.only(kept).moved()
    own = ~cavity.operator.frequency.is_alias(cavity.device, fit.delays)
    if not own.any():
        return None
    if not own.all():  # a ray has wandered to where the window has its copy
        fit = fit.only(own)
    term = fit.term(thresholds[kept][own])
    # A first ray may be on trial, but a handful that do not pay for themselves are not a device.
    return term if own.sum() < _ON_TRIAL or cavity.evidence(term) > 0 else None


class _RayFit:
    """The posterior of the gains at fixed places. Atoms are ordered by ray, then by label."""

    def __init__(
        self, cavity: Cavity, places: np.ndarray, delays: np.ndarray, variances: np.ndarray
    ) -> None:
        self.cavity, self.space = cavity, cavity.operator.space
        self.places, self.delays, self.variances = places, delays, variances
        self.atoms = self.space.atoms(places, kind=cavity.kind)
        self.waves = np.repeat(
            cavity.operator.frequency.atoms(cavity.device, delays, cavity.kind),
            variances.shape[1],
            axis=0,
        )
        self.weighted = cavity.weigh_atoms(self.atoms), self.waves
        self._matches = np.vecdot(self.waves, self.space.project(self.atoms, cavity.weighted))
        self._gram = self.space.gram((self.atoms, self.waves), self.weighted)
        self.posterior = Posterior(self._gram, self._matches, variances.ravel())

    def only(self, kept: np.ndarray) -> "_RayFit":
        """The fit of some of the rays."""
        if kept.all():
            return self
        part, rows = copy.copy(self), np.repeat(kept, self.variances.shape[1])
        part.__dict__.pop("signal", None)
        part.places, part.delays = self.places[kept], self.delays[kept]
        part.atoms, part.waves = self.atoms[:, rows], self.waves[rows]
        part.variances, part.weighted = (
            self.variances[kept],
            (self.weighted[0][:, rows], part.waves),
        )
        part._gram, part._matches = self._gram[rows][:, rows], self._matches[rows]
        part.posterior = Posterior(part._gram, part._matches, part.variances.ravel())
        return part

    @cached_property
    def signal(self) -> np.ndarray:
        return self.space.synthesize(self.atoms, self.posterior.mean[:, None] * self.waves)

    def by_label(self, matrix: np.ndarray) -> np.ndarray:
        return np.kron(matrix, np.ones((self.variances.shape[1],) * 2))

    def _surprise(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """(k,) what each ray explains that the others cannot, in noise variances."""
        spread = np.maximum(spread, 1e-100, dtype=float)
        shares = np.maximum(1 - spread / self.variances.ravel(), 1e-6)
        return (power(mean) / spread / shares).reshape(self.variances.shape).sum(axis=1)

    def significant(self, thresholds: np.ndarray) -> np.ndarray:
        """(k,) which rays stay, when those below their thresholds are dropped, weakest first.

        Each drop updates the posterior, so that of two rays which say the same, one stays.
        """
        mean, spread, root = self.posterior.mean.copy(), self.posterior.spread, self.posterior.root
        kept, labels = np.ones(len(thresholds), dtype=bool), self.variances.shape[1]
        dropped, count = np.empty(root.shape, root.dtype), 0  # rows of a factor of the downdate
        while True:
            margins = np.where(kept, self._surprise(mean, spread) / thresholds, np.inf)
            if margins[weakest := margins.argmin()] >= 1:
                return kept
            for atom in range(weakest * labels, (weakest + 1) * labels):
                row = root[:, atom].conj() @ root - dropped[:count, atom].conj() @ dropped[:count]
                size = max(float(row[atom].real), 1e-30 * self.variances.flat[atom]) ** 0.5
                dropped[count] = row = row / size
                mean -= row.conj() * (mean[atom] / size)
                spread, count = spread - power(row), count + 1
            kept[weakest] = False

    def slope_and_curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """Half the gradient of ``posterior.explained``, and half its Gauss-Newton matrix.

        The unknowns are ordered by axis and then by ray, with the delay as the last axis.
        """
        cavity, gains = self.cavity, self.posterior.mean[:, None]
        axes, (count, labels) = self.places.shape[1], self.variances.shape
        turns = [self.space.atoms(self.places, axis, cavity.kind) for axis in range(axes)]
        atoms = np.concatenate([*turns, self.atoms], axis=1)
        waves = gains * self.waves
        waves = np.concatenate(
            [waves] * axes + [waves * cavity.operator.frequency.slope.astype(cavity.kind)]
        )
        cross = self.posterior.root @ self.space.gram(self.weighted, (atoms, waves))
        curvature = self.space.gram((atoms, waves), (cavity.weigh_atoms(atoms), waves))
        cross = np.concatenate([cross.real, cross.imag])
        curvature = curvature.real - cross.T @ cross
        left = cavity.weighted - cavity.weigh(self.signal)
        slope = np.vecdot(waves, self.space.project(atoms, left)).real
        size = count * (axes + 1)
        if labels > 1:
            curvature = curvature.reshape(size, labels, size, labels).sum(axis=1).sum(axis=2)
        return slope.reshape(size, labels).sum(axis=1), curvature

    def moved(self) -> "_RayFit":
        """The fit after one damped step, if that explains more."""
        slope, curvature = self.slope_and_curvature()
        cells = np.append(np.ones(self.places.shape[1]), self.cavity.operator.frequency.cell)
        damping = np.repeat(1 / (2 * _STEP_VARIANCE * cells**2), len(self.delays))
        rounding = 30 * np.finfo(curvature.dtype).eps * np.abs(curvature.diagonal())
        curvature.flat[:: len(slope) + 1] += damping + rounding + 1e-10 * curvature.diagonal().max()
        step = get_lapack_funcs("gesv", (curvature,))(curvature.T, slope, overwrite_a=True)[2]
        step = step.reshape(len(cells), -1).T
        step = np.clip(step, -_LARGEST_STEP * cells, _LARGEST_STEP * cells)
        for length in (1.0, 0.3):
            places = self.space.aperture.wrapped(self.places + length * step[:, :-1])
            moved = _RayFit(self.cavity, places, self.delays + length * step[:, -1], self.variances)
            if moved.posterior.explained > self.posterior.explained:
                return moved
        return self

    def term(self, thresholds: np.ndarray) -> Rays:
        posterior, shape = self.posterior, self.variances.shape
        surprise = np.maximum(self._surprise(posterior.mean, posterior.spread), 1)
        coordinates = self.places.shape[1] + 1  # each is half a complex unknown
        shares = posterior.shares * (1 + coordinates / 2 / shape[1])
        # A threshold holds the odds against a cell. A strong ray's place is known more finely.
        placement = thresholds - np.log(thresholds) + _OPTIMISM
        placement += coordinates / 2 * np.log(np.maximum(surprise / thresholds, 1))
        return Rays(
            Waves(self.places, self.delays, posterior.mean.reshape(shape).astype(complex)),
            (power(posterior.mean) + posterior.spread).reshape(shape),
            np.maximum(surprise / thresholds, 1),
            thresholds,
            self.signal,
            leverage_of(self.cavity.operator, self.atoms, shares),
            posterior.cost + float(placement.sum()),
        )
