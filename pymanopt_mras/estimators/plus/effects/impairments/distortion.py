"""Distortion that grows with the signal: a nonlinearity, or an oscillator's phase noise.

It looks like noise, but it arrives from the strong devices' directions. Silent devices can then
be fitted to it, and we call those ghosts. They disappear once the rows are whitened by the
distortion's covariance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy
from pymanopt_mras.detection.residual import Residual
from pymanopt_mras.detection.significance import far_path, noise_edge
from pymanopt_mras.detection.thresholds import CROWDED, WEAK
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.effects import Effects
from pymanopt_mras.signal_model.operator import Operator
from ...fit import Fit
from ..candidates import RARITY
from .noise import Directional, without

_AUDIBLE = 30.0  # the SNR on one antenna, from which distortion can exceed the noise
_MOST = 0.2  # distortion over the signal from its direction
_ALONG = 0.3  # of the strong devices' loudest direction, which the distortion's must have
_ALIKE = 0.7  # the squared coherence of a ghost's channel with its source's
_HIDDEN = 0.3  # the power of unseen paths over that of seen ones, if the whitening takes nearly all
_NO_DOUBT = 100.0  # nats, from which a device's score leaves no doubt
# The share of the distortion that counts as error: a nonlinearity also shrinks the signal, and a
# gain that differs from one subcarrier to the next looks like distortion. No fit can see either.
_LOST = 1 / 3


@dataclass(frozen=True, eq=False)
class Distortion(Directional):
    """Noise from the strong devices' own directions.

    Attributes:
        level: Its power over theirs.
        sources: Those devices.
    """

    level: float
    sources: tuple[int, ...]

    def is_credible(self, fit: Fit) -> bool:
        """Not if a beam is crowded, since missed devices would look the same there."""
        return fit.load.max() < CROWDED

    def added_error(self, fit: Fit, device: int, error: float, channel_power: float) -> float:
        """What a nonlinearity took from a source, or the paths of another that it hides."""
        if device in self.sources:
            return _LOST * self.level * channel_power
        signal = fit.signals()[device]
        hidden = 1 - energy(signal) / (energy(fit.operator.restore(signal)) + 1e-30)
        return _HIDDEN * hidden**4 * channel_power

    def notes(self, fit: Fit, scores: np.ndarray) -> list[str]:
        """A sentence on weak devices that it may have made, or else on those that it may hide."""
        strong, weak = by_strength(fit)
        doubted = [n for n, x in weak.items() if scores[n] < _NO_DOUBT or _is_like(fit, x, strong)]
        doubted += [n for n in np.flatnonzero(scores > 11).tolist() if n not in strong | weak]
        loudest = fit.noise * np.linalg.eigvalsh(np.asarray(self.effects.excess)).max()
        faintest = min((energy(fit.operator.restore(x)) for x in weak.values()), default=np.inf)
        if doubted or faintest > _NO_DOUBT * loudest:
            return ghost_notes(doubted)
        text = (
            "a strong device's distortion would hide a device as weak as some that were found, if "
            "it came from the same direction; lower that device's power, or the receiver's gain"
        )
        return [Note("hidden", text)]

    def report(self, operator: Operator) -> dict[str, Any]:
        """Its level, as ``distortion_db``."""
        return {"distortion_db": float(10 * np.log10(self.level))}


def along_devices(fit: Fit, present: Distortion | None) -> Distortion | None:
    """The loud directions of the residual, at right angles to the strong devices' pilots."""
    operator, (rows, columns) = fit.operator, fit.residual.shape
    strong, weak = by_strength(fit)
    if not strong:
        return present
    source = sum(strong.values(), np.zeros_like(fit.residual))
    if rows < 2 or operator.space.block_combiners.any() or not (present or _may_show(fit, source)):
        return None
    whitening, left = without(fit, present)
    if present is not None:
        source = whitening[0] @ np.linalg.solve(np.asarray(operator.effects.whitening)[0], source)
    ghosts = 0 if present else sum(_is_like(fit, x, strong) for x in weak.values())
    if ghosts > 1:
        left = left + sum(weak.values())
    elif present is None and fit.explains:
        return None
    if (basis := _span_of_pilots(operator, list(strong))) is None:
        return None
    inside = left @ basis
    outside = left - inside @ adjoint(basis)
    vectors, ratios, noise = _loud_directions(outside, columns - basis.shape[1])
    if not len(ratios) or not _follows(source, vectors[:, 0], ratios[0] * noise):
        return None
    if present is None:
        on_the_pilots = energy(vectors[:, 0].conj() @ inside) / basis.shape[1]
        is_unfitted = on_the_pilots > 2 * ratios[0] * noise or ratios[0] < 4
        if is_unfitted or _is_a_path(Residual(operator, outside), vectors[:, 0], list(strong)):
            return None
    back = np.linalg.solve(whitening[0], vectors)
    excess = ((back * (ratios - 1)) @ adjoint(back))[None]
    cost = RARITY + np.log(ratios).sum() + rows * np.log(ratios[1:]).sum()
    level = float((ratios - 1).sum() * noise * columns / energy(source))
    promise = 2 * RARITY * ghosts if ghosts > 1 else -np.inf
    return Distortion(Effects(excess=excess), cost, level, tuple(strong), promise=promise)


def _may_show(fit: Fit, source: np.ndarray) -> bool:
    """Whether the (R, P) strong signal could distort audibly, in a fit that is ready for a look."""
    is_known = any(isinstance(finding, Distortion) for finding in fit.findings.values())
    are_rays_moving = fit.operator.effects.axes and not fit.settled
    return not (is_known or are_rays_moving or energy(source) < _AUDIBLE * fit.noise * source.size)


def _span_of_pilots(operator: Operator, devices: list[int]) -> np.ndarray | None:
    """An orthonormal (P, k) basis of all that they could send; None if that leaves too little."""
    window = operator.system.num_delays
    taps = np.arange(-2, window + 2) if window > 1 else np.zeros(1, int)
    if len(devices) * len(taps) > 0.7 * len(operator.columns):
        return None
    return np.linalg.qr(adjoint(np.vstack([operator.frequency.atoms(n, taps) for n in devices])))[0]


def _follows(source: np.ndarray, direction: np.ndarray, level: float) -> bool:
    """Whether noise of this level comes from where the (R, P) source does, and is far under it."""
    along, loudest = energy(direction.conj() @ source), np.linalg.norm(source, 2) ** 2
    return bool(along >= _ALONG * loudest and level * source.shape[1] <= _MOST * along)


def _is_a_path(left: Residual, direction: np.ndarray, strong: list[int]) -> bool:
    """Whether what is loud there is a strong device's late path, or another device."""
    is_late = far_path(left.operator, left.values, np.array(strong)) is not None
    return is_late or left.holds_a_device(direction)


def by_strength(fit: Fit) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """The (R, P) signals of the strong devices, and of the weak ones."""
    signals = fit.signals()
    whitened = fit.operator.effects.whitening is not None
    energies = {n: energy(fit.operator.restore(x) if whitened else x) for n, x in signals.items()}
    least = WEAK * max(energies.values(), default=0)
    return (
        {n: x for n, x in signals.items() if energies[n] >= least},
        {n: x for n, x in signals.items() if energies[n] < least},
    )


def possible_ghosts(fit: Fit, scores: np.ndarray) -> list[int]:
    """The weak devices that are barely found, and lie along a device strong enough to distort."""
    if len(fit.residual) < 4 or not any(scores[n] < _NO_DOUBT for n in fit.devices()):
        return []
    strong, weak = by_strength(fit)
    loud = {n: x for n, x in strong.items() if energy(x) > _AUDIBLE * fit.noise * x.size}
    return [n for n, x in weak.items() if scores[n] < _NO_DOUBT and _is_like(fit, x, loud)]


def ghost_notes(devices: list[int]) -> list[str]:
    """A sentence on these devices, if there are any."""
    text = (
        f"the devices in rows {sorted(devices)} of pilots, counting from 0, may be ghosts: "
        "distortion of a much stronger device can look like them; lower that device's power, or "
        "the receiver's gain"
    )
    return [Note("ghost", text)] if devices else []


def _is_like(fit: Fit, signal: np.ndarray, strong: dict[int, np.ndarray]) -> bool:
    """Whether a weak device arrives, column by column, from where a strong one does."""
    own = Residual(fit.operator, fit.operator.restore(signal))
    along = (own.energy_along(fit.operator.restore(x)) for x in strong.values())
    return max(along, default=0) > _ALIKE * energy(own.values)


def _loud_directions(signal: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The fewest (R, k) directions that leave white noise, their powers over it, and its level."""
    vectors, values, _ = np.linalg.svd(signal, full_matrices=False)
    rows, values = len(signal), values[:samples] ** 2
    for count in range(len(values)):
        noise = max(values[count:].sum() / (rows - count) / (samples - count), 1e-12)
        if values[count] < noise * noise_edge(rows - count, samples - count):
            break
    return vectors[:, :count], np.maximum(values[:count] / samples / noise, 1.01), noise
