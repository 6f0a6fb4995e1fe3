"""A second test of devices, for captures whose residual is not white noise.

What a model leaves of a real signal repeats from antenna to antenna and from symbol to symbol, so
some silent device's pilot matches it far better than it would match noise. The threshold must then
come from the data. A *decoy* is a device's own pilot with one random phase on each subcarrier.
Nobody sent it, so a real device has to match better than its decoys do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, energy, phasors, power, squared_singular_values
from pymanopt_mras.signal_model.operator import Operator
from .residual import sums_by
from .thresholds import BY_CHANCE, LEAST_COLUMNS, LEAST_FREE

_DECOYS = 100
_ECHO = 0.1  # of the strongest device's energy; what a model leaves of a device is weaker
_FOR_A_TAP = 8.0  # nats that a search among devices and delays wins for each tap
_FOR_A_GAIN = 3.0  # the same for each unknown of a sum of waves


class Claim(NamedTuple):
    """What a fit says of one device.

    Attributes:
        signal: (R, P), its share of the fitted signal.
        score: Minus the log of its p-value, if the residual is noise.
        noise: The variance that the score assumes in its direction.
        load: The share of the dimensions in that direction which the fit uses.
        unknowns: The number of values that were fitted for it.
        taps: The number of dimensions that it uses itself in that direction.
        has_directions: Whether its noise was measured beam by beam, and not as one level.
        offset: Its frequency offset.
    """

    signal: np.ndarray
    score: float
    noise: float
    load: float
    unknowns: float
    taps: float
    has_directions: bool = False
    offset: float = 0.0


def ghosts(
    operator: Operator,
    claims: dict[int, Claim],
    residual: np.ndarray,
    false_alarm_rate: float,
    without: Callable[[list[int]], np.ndarray],
    *,
    is_steady: bool = True,
) -> dict[int, float]:
    """The devices that the residual could have made, with their corrected scores.

    Only the devices in doubt face their decoys, in the residual of a fit ``without`` them. A
    hundred decoys cannot measure a far tail, so they are held to the square root of the rate.
    ``is_steady`` says whether a channel is the same in all symbols.
    """
    energies, bar = {n: energy(x.signal) for n, x in claims.items()}, -np.log(false_alarm_rate)
    own = np.unique(operator.frequency.subcarriers, return_inverse=True)[1]
    doubted, found = [], {}
    for device in sorted(claims, key=lambda n: -energies[n]):
        # A pilot that repeats in each symbol has only one dimension for each subcarrier, and a
        # device that is heard in only some symbols has only theirs.
        shares = sums_by(operator.frequency.symbols, power(claims[device].signal).sum(axis=0))
        shares = shares / (energies[device] + 1e-300)
        repeats = operator.frequency.repeats(device) * is_steady
        repeats = max(repeats, float(len(shares) * shares @ shares), 1)
        is_weak = energies[device] < _ECHO * max(energies.values()) and operator.shape[2] > 1
        if _is_in_doubt(claims[device], residual, own, repeats, is_weak, bar):
            doubted.append(device)
    remainder = without(doubted) if doubted else residual
    for device in doubted:
        score = _decoy_score(operator, device, claims[device].offset, remainder, own, is_steady)
        if score < bar / 2:
            found[device] = score
        else:
            remainder = remainder - claims[device].signal
    return found


def _is_in_doubt(
    claim: Claim, residual: np.ndarray, own: np.ndarray, repeats: float, is_weak: bool, bar: float
) -> bool:
    """Whether a device's score may rest on a noise level that is too low.

    The mean power with which decoys would match the residual is known without drawing any. If that
    is louder than the assumed noise, the score must pass under it. Ghosts can also use up the
    residual between them, so a weak device must pass an F-test on the dimensions that are left.
    """
    if claim.has_directions and repeats < 1.5:  # it was judged against its own beams' levels
        return False
    sizes = np.bincount(own, power(claim.signal).sum(axis=0)) + 1e-300
    free, heard = max(1 - claim.load * repeats, LEAST_FREE), sizes.sum() / claim.noise
    louder = energy(sums_by(own, np.vecdot(claim.signal.T, residual.T))) / sizes.sum()
    louder = max(louder / free / claim.noise, 1)
    if louder > 1 + BY_CHANCE * np.linalg.norm(sizes / sizes.sum()):
        score = claim.score - heard * (1 - 1 / louder) + claim.unknowns * np.log(louder)
        if min(score, claim.score) < bar:
            return True
    if not is_weak:
        return False
    values = squared_singular_values(claim.signal)
    left = np.count_nonzero(values > 0.1 * values.max()) * free * residual.shape[1] / repeats
    searching = max(_FOR_A_TAP * claim.taps, _FOR_A_GAIN * claim.unknowns * claim.has_directions)
    return bool(left * np.log1p(heard / louder / left) < searching + 2 * bar)


def _decoy_score(
    operator: Operator,
    device: int,
    offset: float,
    signal: np.ndarray,
    own: np.ndarray,
    is_steady: bool,
) -> float:
    """Minus the log of the chance that a decoy's matched filter peaks as high as the device's."""
    frequency, (rows, columns) = operator.frequency, signal.shape
    _, values, right = np.linalg.svd(signal, full_matrices=False)
    # Whitening over the antennas goes only as far as this many columns can measure it.
    floor = np.mean(values**2) * (rows / columns) ** 2 + 1e-30
    whitened = (values / np.sqrt(values**2 + floor))[:, None] * right
    turns = np.random.default_rng(device).uniform(0, 2 * np.pi, (_DECOYS + 1, own.max() + 1))
    turns[0] = 0
    pilots = frequency.pilots[device] * frequency.rotation(offset) * phasors(turns)[:, own]
    waves = frequency.waves(frequency.search_delays[: frequency.num_timely], np.complex64)
    symbols = frequency.symbols
    if is_steady or columns < LEAST_COLUMNS * len(np.unique(symbols)):
        symbols = 0 * symbols
    heights = np.zeros((len(pilots), len(waves)))
    for part in symbols == np.unique(symbols)[:, None]:
        for row, pilot in enumerate(pilots[:, part].conj()):
            despread = (whitened[:, part] * pilot).astype(np.complex64)
            heights[row] += power(despread @ adjoint(waves[:, part])).sum(axis=0)
    peak, *others = heights.max(axis=1)
    scale = np.std(others) * np.sqrt(6) / np.pi + 1e-30  # Gumbel's law, from its two moments
    height = np.clip((peak - np.mean(others)) / scale + np.euler_gamma, -30, 500)
    return float(-np.log(-np.expm1(-np.exp(-height))))
