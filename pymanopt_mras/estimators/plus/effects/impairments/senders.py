"""A sender's own distortion, which passes through that sender's channel.

In column p it is ``h_p d_p``, with an unknown ``d_p`` of a learnt variance. That costs each column
one dimension, however many paths the sender has. The fit has one precision for all columns, so it
gets their mean ``W``, and the residual ``e_p`` is replaced by ``W^-1 W_p e_p``. The gradient is
then exact, and the curvature and the noise are right on average.
"""

from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, power
from pymanopt_mras.detection.residual import Residual
from pymanopt_mras.signal_model.effects import Effects
from ...fit import Fit
from ..candidates import RARITY, as_prepared
from .distortion import Distortion, along_devices, by_strength
from .noise import Noise

_AS_NOISE = Noise("distortion", along_devices)
_ALONG = 0.6  # of all that the strong devices leave, which must lie along their channels
_DAMPING = 0.06  # the share of the identity in the mean precision, without which the sweeps swing
_UNSEEN = 0.5  # the NMSE of a device that lies wholly along a source


@dataclass(frozen=True, eq=False)
class SenderDistortion(Distortion):
    """Noise along the strong devices' channels, column by column."""

    def is_credible(self, fit: Fit) -> bool:
        """A receiver's distortion also arrives from other directions, so this model cannot fit
        it."""
        return fit.explains and fit.has_directions and super().is_credible(fit)

    def added_error(self, fit: Fit, device: int, error: float, channel_power: float) -> float:
        """A device that lies along a source, column by column, is hardly seen at all."""
        if device in self.sources:
            return super().added_error(fit, device, error, channel_power)
        signals = {n: fit.operator.restore(x) for n, x in fit.signals().items()}
        own = Residual(fit.operator, signals[device])
        along = [own.energy_along(signals[n]) for n in self.sources if n in signals]
        hidden = max(along, default=0) / (energy(own.values) + 1e-30)
        return _UNSEEN * hidden**2 * channel_power

    def further_gain(self, fit: Fit, device: int) -> complex:
        """What follows a source's pilot is its signal, and no distortion. The mean precision is far
        too stiff in just that direction."""
        if device not in self.sources:
            return 1.0
        own = fit.operator.restore(fit.signals()[device])
        sizes = power(own).sum(axis=0)
        weights = 1 / (self.level * sizes + fit.noise)
        return complex(1 + weights @ np.vecdot(own.T, self.left(fit).T) / (weights @ sizes))

    def left(self, fit: Fit) -> np.ndarray:
        """(R, P) what the devices really leave, for which the fit's residual stands in."""
        whole = fit.operator.corrected(fit.prepared + self.effects.known)
        return fit.operator.restore(whole - fit.received + fit.residual)


def along_channels(fit: Fit, present: SenderDistortion | None) -> SenderDistortion | None:
    """Estimate it by a Wiener filter in each column. At first, weak devices count as noise."""
    operator, (rows, columns) = fit.operator, fit.residual.shape
    if operator.effects.column_weights is not None:  # the cost below assumes one noise level
        return None
    strong, weak = by_strength(fit)
    if present is None:
        if operator.effects.excess is not None or not 0 < len(strong) <= max(rows // 4, rows > 1):
            return None
        sources, left = tuple(strong), operator.restore(sum(weak.values(), fit.residual))
    elif not strong.keys() >= set(sources := present.sources):
        return None if strong else present
    else:
        left = present.left(fit)
    pilots = np.abs(operator.pilots[list(sources)]) * columns**0.5
    channels = (
        np.array([operator.restore(strong[n]) for n in sources])
        / np.maximum(pilots, 1e-30)[:, None]
    )
    channels = channels.T.astype(complex)  # (P, R, sources)
    gram, matches = adjoint(channels) @ channels, adjoint(channels) @ left.T[..., None]
    sizes = np.einsum("pkk->pk", gram).real + 1e-30
    along = power(matches[..., 0]) / sizes
    noise, promise = fit.noise, RARITY / 2
    if present is None:
        if along.sum() < _ALONG * energy(left) or not (rough := _AS_NOISE.propose(fit, None)):
            return None
        promise = rough.promise + RARITY
        noise = min(noise, max((energy(left) - along.sum()) / left.size, noise / 100))
    levels = np.maximum((along - noise).sum(axis=0) / sizes.sum(axis=0), 1e-12)
    # With almost no noise, the floor keeps two sources from one direction from making it singular.
    gram = gram + np.diag(np.maximum(noise / levels, 1e-9 * sizes.max(axis=0)))
    filters = np.linalg.solve(gram, adjoint(channels))
    weighted = left - (channels @ (filters @ left.T[..., None]))[..., 0].T
    mean = np.eye(rows) - np.einsum("prk,pks->rs", channels, filters, optimize=True) / columns
    covariance = np.linalg.inv(mean + _DAMPING * (np.eye(rows) - mean))
    standing_in = covariance @ weighted
    cost = (np.linalg.slogdet(gram)[1] + np.log(levels / noise).sum()).sum() + RARITY
    cost += np.vdot(weighted, left - standing_in).real / noise
    cost -= columns * np.linalg.slogdet(covariance)[1]
    level = float(levels @ sizes.sum(axis=0) / sizes.sum())
    known = as_prepared(fit, operator.discount(left - standing_in))
    effects = Effects(known=known, excess=(covariance - np.eye(rows))[None])
    return SenderDistortion(effects, float(cost), level, sources, promise=promise)
