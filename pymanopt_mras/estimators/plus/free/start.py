"""A start from every device's delay profile at once.

No device is chosen before the others, so it works where every device is in every beam.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import (
    correlate,
    energy,
    gram,
    hermitian_inverse,
    in_batches,
    power,
)
from pymanopt_mras.signal_model.doppler import Doppler
from ...posterior import Posterior
from ..fit import Fit
from ..term import Term
from .profiles import SPARSITY, Profiles
from .term import FOR_A_TAP, free_term, naming_taps

_STEPS = 12  # of the fixed point, between searches for more atoms
_ROUNDS = 6
_WORK = 6e7  # multiplications in one step, which limits the atoms in play
_PLAUSIBLE = 2.0  # nats below the greatest evidence


def from_profiles(blank: Fit, devices: np.ndarray | None = None) -> Fit:
    """A free term for each device, of these or of all, whose delay profile is significant."""
    fit, received = blank.copy(), blank.received
    model = Profiles(fit.operator, received, power(received).mean() / 2, fit.least_noise)
    devices = np.arange(fit.operator.shape[0]) if devices is None else devices
    for done in range(_ROUNDS):
        added = _widen(model, devices, fine=done > 1)
        for _ in range(_STEPS):
            model.step(fading=True)
        if done > 1 and not added:
            break
    _prune(model)
    # Where atoms fill the columns, any small noise will do, so the largest that does is taken.
    bound = model.covariances()[0].cost + _PLAUSIBLE
    while model.covariances()[0].cost < bound:
        model.noise *= 2
    model.noise /= 2
    counts = np.unique(model.keys[:, 0], return_counts=True)[1]
    naming = sum(naming_taps(fit.operator, count) for count in counts)
    fit.adopt(_terms(model, fit.offsets), model.covariances()[0].cost + naming)
    fit.history.append(fit.score)
    fit.settled = not fit.terms or fit.operator.atoms.find(Doppler) is None
    return fit


def _matches(model: Profiles, devices: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(N, delays, offsets) the matched power of the atoms not yet in play.

    The ``devices`` are tried at the window's whole samples, and the ``known`` ones at all delays.
    """
    operator, frequency, delays = model.operator, model.operator.frequency, model.delays
    dual = model.covariances()[0].dual
    dual = (dual / np.abs(dual).max()).astype(np.complex64)
    scores = np.zeros((operator.shape[0], len(delays), len(frequency.search_offsets)))
    coarse = (np.arange(len(delays)) - np.abs(delays).argmin()) % 2 == 0
    coarse &= ~frequency.is_outside(delays)
    for some, taps in ((devices, coarse), (known, ~coarse)):
        waves = frequency.waves(delays[taps], np.complex64)
        for batch in in_batches(some, len(dual) * len(waves)) if len(waves) else ():
            for number, offset in enumerate(frequency.search_offsets):
                turned = dual * frequency.rotation(-offset).astype(np.complex64)
                matched = power(correlate(turned, operator.pilots[batch], waves)).sum(axis=1)
                scores[batch[:, None], np.flatnonzero(taps), number] = matched
    for device in known.tolist():
        scores[device, frequency.is_alias(device, delays)] = 0
    scores[tuple(model.keys.T)] = 0
    return scores


def _widen(model: Profiles, devices: np.ndarray, *, fine: bool) -> int:
    """Bring in atoms that match what is left; ``fine`` adds known devices' half samples."""
    rows, columns = model.received.shape
    scores = _matches(model, devices, np.unique(model.keys[:, 0]) if fine else devices[:0])
    room = min(int(max(_WORK / columns**2, min(4 * columns, 1024))), np.count_nonzero(scores))
    best = np.argsort(-scores, axis=None, kind="stable")[:room]
    keys = np.column_stack(np.unravel_index(best, scores.shape))
    variances = np.full(len(keys), energy(model.received) / 2 / rows / max(len(keys), 1))
    if len(model.waves):
        found, expected, _ = model.statistics(model.waves_of(keys))
        kept = found / expected > 1 + 2 * SPARSITY / np.sqrt(rows)
        keys, variances = keys[kept], ((found / expected - 1) / expected)[kept] / 2
    model.add(keys, variances)
    return len(keys)


def _prune(model: Profiles) -> None:
    """Drop the atoms that do not pay for themselves, and undo the fading of the rest."""
    while True:
        model.step(fading=False)
        found, expected, _ = model.statistics(model.waves)
        alone = np.maximum(found / expected / np.maximum(1 - model.variances * expected, 1e-15), 1)
        worth, devices = len(model.received) * (alone - 1 - np.log(alone)), model.keys[:, 0]
        naming = np.log(model.operator.shape[0] * len(model.delays))
        weak = np.flatnonzero(worth < FOR_A_TAP + naming / np.bincount(devices)[devices] ** 2)
        if not weak.size:
            break
        # Of two atoms that say the same, both look weak, so a device loses one at a time.
        weak = weak[np.argsort(worth[weak], kind="stable")]
        weakest = weak[np.unique(devices[weak], return_index=True)[1]]
        model.keep(~np.isin(np.arange(len(worth)), weakest))
    for _ in range(3):
        model.step(fading=False)


def _terms(model: Profiles, offsets: np.ndarray) -> dict[int, Term]:
    """Each device's share of the joint posterior; its mean offset goes into ``offsets``."""
    keys, terms, ridge = model.keys, dict[int, Term](), model.noise / model.variances
    inverse = hermitian_inverse(gram(model.waves, model.waves), ridge)[0]
    means = inverse @ gram(model.waves, model.received)
    tried = model.operator.frequency.search_offsets
    for device in np.unique(keys[:, 0]).tolist():
        own = keys[:, 0] == device
        variances = model.variances[own]
        offsets[device] = np.average(tried[keys[own, 2]], weights=variances)
        # The device's cavity is its posterior without its own prior. Taken from C^-1 in its place,
        # that would be lost to rounding at a high SNR.
        precision = hermitian_inverse(inverse[np.ix_(own, own)], 0.0)[0] / model.noise
        posterior = Posterior(precision - np.diag(1 / variances), precision @ means[own], variances)
        terms[device] = free_term(model.operator, device, model.delays[keys[own, 1]], posterior)
    return terms
