"""Rays: single paths at continuous directions and delays, each with its own variance.

One step proposes the peaks of the matched filter, drops the rays whose evidence is below their
place's threshold (the test of Tipping and Faul's fast sparse Bayesian learning), and moves the
rest by Gauss-Newton with the gains eliminated (variable projection).
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import power
from ...posterior import Posterior
from ..cavity import Cavity
from ..leverage import Leverage
from ..term import RayList, Waves
from .peaks import propose
from .placing import gauss_newton_step
from .pooling import pooled

_LARGEST_STEP = 0.5  # cells
_MOST_RAYS = 500
_ON_TRIAL = 3  # rays, from which a device must have evidence
_DISCOUNTED = 0.135  # of its power; a ray of which less is heard lies behind an interferer
_SOFTNESS = 0.6  # of the log odds, since thresholds are themselves uncertain


@dataclass(frozen=True, eq=False)
class Rays(RayList, Waves):
    """A device's rays."""

    @property
    def rays(self) -> "Rays":
        """This term is its own list of rays."""
        return self

    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """The rays, with each gain shrunk by the chance that its ray is only noise."""
        chances = special.expit(_SOFTNESS * (self.margins - 1) * self.thresholds)
        return self.points, self.gains * (1 - self.own * (1 - chances))[:, None]

    def refitted(self, cavity: Cavity) -> "Rays | None":
        """Add new rays, drop the weak ones, and move the rest."""
        residual = cavity.residual if cavity.term is self else cavity.signal - self.signal
        return _step(cavity, residual, cavity.operator.atoms.wrapped(self.points), self.variances)

    def error(self, cavity: Cavity, span: range) -> float:
        """The error from the gains, plus that from the directions and delays."""
        operator, atoms = cavity.operator, cavity.operator.atoms
        space, frequency = operator.space, operator.frequency
        fit, delays = _RayFit(cavity, self.points, self.variances), atoms.split(self.points)[1]
        whole = space.whole_gram(atoms.phases(self.points))
        error = np.vdot(
            whole * fit.by_label(frequency.mean_gram(delays, span)), fit.posterior.covariance
        )
        powers = power(self.gains).sum(axis=1) * self.own**0.5
        explained = self.margins * self.thresholds
        slips = (atoms.on_rows.sum() + frequency.reach_beyond_pilots(cavity.device, span)) / (
            2 * explained
        )
        error = error.real + powers @ np.minimum(slips, 2) / space.num_labels
        return float(error) / operator.gains[cavity.device] ** 2


def first_rays(cavity: Cavity) -> Rays | None:
    """A device's strongest rays, if any is significant."""
    sizes = len(cavity.operator.atoms.axes), cavity.operator.space.num_labels
    return _step(cavity, cavity.signal, *(np.zeros((0, size)) for size in sizes))


def rays_at(cavity: Cavity, points: np.ndarray, variances: np.ndarray) -> Rays | None:
    """Rays at (k, d) points, with (k, labels) variances; None if k is 0."""
    if not len(points):
        return None
    thresholds = cavity.prior.thresholds(cavity.device, points, len(points))
    return _RayFit(cavity, points, variances).term(thresholds)


def _step(
    cavity: Cavity, residual: np.ndarray, points: np.ndarray, variances: np.ndarray
) -> Rays | None:
    operator = cavity.operator
    room = min(_MOST_RAYS, max(operator.size // 8, 1)) - len(points)
    points, variances, thresholds = propose(cavity, residual, points, variances, room)
    if not len(points):
        return None
    fit = _RayFit(cavity, points, variances)
    term = _settled(fit, thresholds)
    if term is None or not operator.effects.hides:
        return term
    if (is_plain := fit.heard() > _DISCOUNTED).all() or not is_plain.any():
        return term
    # What little is heard of a discounted ray may only make up for its neighbours' misplacement.
    plain = _settled(fit.only(is_plain).moved(), thresholds[is_plain])
    return plain if plain and plain.evidence(cavity) > term.evidence(cavity) else term


def _settled(fit: "_RayFit", thresholds: np.ndarray) -> Rays | None:
    """Drop the weak rays, and move the rest."""
    cavity, operator = fit.cavity, fit.cavity.operator
    if not (kept := fit.significant(thresholds)).any():
        return None
    fit = fit.only(kept).moved()
    # A ray may have wandered to where the window has its copy.
    own = ~operator.frequency.is_alias(cavity.device, operator.atoms.split(fit.points)[1])
    if not own.any():
        return None
    term = fit.only(own).term(thresholds[kept][own])
    # A first ray may be on trial, but a handful that do not pay for themselves are not a device.
    return term if own.sum() < _ON_TRIAL or term.evidence(cavity) > 0 else None


class _RayFit:
    """The posterior of the gains at fixed points. Atoms are ordered by ray, then by label."""

    def __init__(self, cavity: Cavity, points: np.ndarray, variances: np.ndarray) -> None:
        self.cavity, self.space, axes = cavity, cavity.operator.space, cavity.operator.atoms
        self.points, self.variances = points, variances
        self.atoms = axes.rows(points, cavity.kind)
        self.waves = np.repeat(
            axes.columns(cavity.device, points, cavity.kind), variances.shape[1], axis=0
        )
        self.weighted = cavity.precision.weigh_atoms(self.atoms), self.waves
        self._matches = np.vecdot(self.waves, self.space.project(self.atoms, cavity.weighted))
        self._gram = self.space.gram((self.atoms, self.waves), self.weighted)
        self.posterior = Posterior(self._gram, self._matches, variances.ravel())

    def only(self, kept: np.ndarray) -> "_RayFit":
        """The fit of some of the rays."""
        if kept.all():
            return self
        part, rows = copy.copy(self), np.repeat(kept, self.variances.shape[1])
        part.__dict__.pop("signal", None)
        part.points = self.points[kept]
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

    def _explained(self, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """(k,) what each ray explains that the others cannot, in noise variances."""
        spread = np.maximum(spread, 1e-100, dtype=float)
        shares = np.maximum(1 - spread / self.variances.ravel(), 1e-6)
        return (power(mean) / spread / shares).reshape(self.variances.shape).sum(axis=1)

    def heard(self) -> np.ndarray:
        """(k,) the share of each ray's power that the weighting of the data leaves."""
        sizes = self._gram.diagonal().real.reshape(self.variances.shape).mean(axis=1)
        return sizes * self.cavity.noise

    def significant(self, thresholds: np.ndarray) -> np.ndarray:
        """(k,) which rays stay, when those below their thresholds are dropped, weakest first.

        Each drop updates the posterior, so that of two rays which say the same, one stays.
        """
        mean, spread, root = self.posterior.mean.copy(), self.posterior.spread, self.posterior.root
        kept, labels = np.ones(len(thresholds), dtype=bool), self.variances.shape[1]
        dropped, count = np.empty(root.shape, root.dtype), 0  # rows of a factor of the downdate
        while True:
            margins = np.where(kept, self._explained(mean, spread) / thresholds, np.inf)
            if margins[weakest := margins.argmin()] >= 1:
                return kept
            for atom in range(weakest * labels, (weakest + 1) * labels):
                row = root[:, atom].conj() @ root - dropped[:count, atom].conj() @ dropped[:count]
                size = max(float(row[atom].real), 1e-30 * self.variances.flat[atom]) ** 0.5
                dropped[count] = row = row / size
                mean -= row.conj() * (mean[atom] / size)
                spread, count = spread - power(row), count + 1
            kept[weakest] = False

    def derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first three arguments of :func:`gauss_newton_step`, ordered by axis, then by ray."""
        cavity, axes, labels = self.cavity, self.cavity.operator.atoms, self.variances.shape[1]
        rows, columns = axes.derivatives(
            self.points, self.atoms, self.posterior.mean[:, None] * self.waves
        )
        cells = np.repeat(axes.cells, len(self.waves)).astype(columns.real.dtype)
        moves = rows, columns * cells[:, None]
        left = cavity.weighted - cavity.precision.weigh(self.signal)
        slope = np.vecdot(moves[1], self.space.project(rows, left)).real
        own = self.space.gram(moves, (cavity.precision.weigh_atoms(rows), moves[1]))
        cross = self.posterior.root @ self.space.gram(self.weighted, moves)
        if labels > 1:  # a ray's polarisations move together
            slope, own, cross = (
                x.reshape(*x.shape[:-1], -1, labels).sum(axis=-1) for x in (slope, own, cross)
            )
            own = own.reshape(len(slope), labels, -1).sum(axis=1)
        return slope, own, cross

    def moved(self) -> "_RayFit":
        """The fit after one damped step, if that explains more."""
        (slope, own, cross), axes = self.derivatives(), self.cavity.operator.atoms
        pool, stiffness = pooled(self.cavity, self.points, self.variances), np.zeros(len(slope))
        if axes.further:
            (apart, weights), cells = pool.pull(self.points), axes.cells[axes.delay + 1 :]
            slope[-apart.size :] -= (apart * weights * cells).T.ravel()
            stiffness[-apart.size :] = np.repeat(weights * cells**2, len(apart))
        step = gauss_newton_step(slope, own, cross, stiffness).reshape(len(axes.cells), -1).T
        step = step.clip(-_LARGEST_STEP, _LARGEST_STEP) * axes.cells
        for length in (1.0, 0.3):
            moved = _RayFit(self.cavity, axes.wrapped(self.points + length * step), self.variances)
            gained = moved.posterior.explained - self.posterior.explained
            if gained > pool.penalty(moved.points) - pool.penalty(self.points):
                return moved
        return self

    def term(self, thresholds: np.ndarray) -> Rays:
        posterior, shape = self.posterior, self.variances.shape
        explained = np.maximum(self._explained(posterior.mean, posterior.spread), 1)
        margins = np.maximum(explained / thresholds, 1)
        alone = (power(posterior.mean) * self._gram.diagonal().real).reshape(shape).sum(axis=1)
        pool = pooled(self.cavity, self.points, self.variances)
        coordinates = self.cavity.operator.atoms.delay + 1  # each is half a complex unknown
        counts = np.repeat(coordinates + pool.shares.sum(axis=1), shape[1])
        shares = posterior.shares * (1 + counts / 2 / shape[1])
        # A threshold holds the odds against a cell. A strong ray's place is known more finely.
        placement = thresholds - np.log(thresholds) + coordinates / 2 * np.log(margins)
        placement -= np.log1p(1e-12 - pool.shares).sum(axis=1) / 2
        return Rays(
            self.signal,
            Leverage.along(self.cavity.operator, self.atoms, shares),
            posterior.cost + float(placement.sum()) + pool.penalty(self.points),
            self.points,
            posterior.mean.reshape(shape).astype(complex),
            (power(posterior.mean) + posterior.spread).reshape(shape),
            margins,
            thresholds,
            np.minimum(explained / (alone + 1e-30), 1),
        )
