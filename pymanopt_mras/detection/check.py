"""Check a finished result against the data, knowing nothing of how it was made.

What the returned channels leave of the received signal should be no more than the noise,
interference and distortion that the result claims. Those know nothing of the pilots, so it should
also hold no more of a device's pilot than a scrambled pilot would. The second test sees a channel
that has shrunk, or that changes between symbols, however much noise a fault has claimed.

A fault may also discount a loud antenna, symbol or direction as noise. The channels there are then
inferred from the rest, so two more tests look for the devices' signal in just those parts.
"""

from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, decibels, energy, mean_power, power, rms
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.operator import Operator
from .residual import Residual
from .result import Result, error_bars_by_part, errors_at_the_pilots, fitted_and_powers
from .significance import noise_edge
from .thresholds import BY_CHANCE, LEAST_COLUMNS, POOR, SURE

CROWD = "the slot may hold more devices than this pilot can separate"
REMEDY = "use longer pilots, more antennas or smaller groups"
_MATTERS = 1e-3  # of a device's power, from which what is left of it brings a warning
_SLACK = 1.5  # times the claimed noise, since a claim is itself an estimate
_STRONG_TAP = 0.01  # of a device's strongest delay
_GIVEN_UP = 0.25  # of the median antenna's or symbol's fitted energy
_LOUDER = 2.0  # times the usual level of what is left, from which a part of it is loud
_MOST_TAPS = 24
_LEAST_SEEN = (0.51, 0.75)  # of the band, which pilots must span; more if the rest is poorly known
_LISTED = 8


@dataclass(frozen=True)
class Check:
    """The outcome. Arrays have a value for each active device, in the units of ``error_variance``.

    Attributes:
        left: The share of the received energy that the result leaves.
        powers: Each channel's mean power at its pilots.
        claimed: Its own error bar, within the span of its pilots.
        unfitted: The error that the residual shows beyond doubt.
        symbols: The symbols in which most of that lies.
    """

    left: float
    powers: np.ndarray
    claimed: np.ndarray
    unfitted: np.ndarray
    symbols: list[int]

    @property
    def agrees(self) -> bool:
        """Whether every device's error bar covers what is left of it."""
        return bool(np.all(self.unfitted <= self.claimed))

    @property
    def error(self) -> float:
        """The expected error of all devices together, over their power."""
        error = np.sum(self.claimed + self.unfitted)
        return float(error / (error + self.powers.sum() + 1e-300))


def check(
    result: Result,
    operator: Operator,
    received: np.ndarray,
    noise_energy: float,
    image: np.ndarray | float = 0.0,
) -> Check:
    """Compare a result with the caller's (Mp, Bp) signal, the energy that it calls noise, and the
    (R, P) image that it has found. That may lie on a device's pilot, and is no part of it."""
    devices = result.active.tolist()
    fitted, powers = fitted_and_powers(result)
    left = operator.prepare(received - fitted)
    left = left if operator.missing is None else left * ~operator.missing
    sizes = powers * (sent := len(left) * operator.frequency.norms[devices] ** 2)
    chance = 1 + BY_CHANCE / np.sqrt(left.size)
    excess = max(energy(left) - _SLACK * chance * noise_energy - 1e-20 * sizes.sum(), 0)
    symbols, inside = _on_the_pilots(result, operator, left - image)
    unit = rms(fitted) or 1.0  # the next two tests take fourth powers, which could overflow
    scaled = Residual(operator, left / unit)
    is_clean = ~np.isin(operator.columns, result.noisy_columns)
    excess = max(excess, _misscaled(scaled, operator.prepare(fitted) / unit, is_clean) * unit**2)
    hidden = _under_the_loudest(Residual(operator, (left - image) / unit), result) * unit**2
    own = np.maximum(inside.sum(axis=1), hidden)
    unfitted = np.maximum(own, excess * sizes / (sizes.sum() + 1e-300)) / sent
    where = inside.sum(axis=0) if inside.any() else np.ones(len(symbols))
    return Check(
        energy(left) / (energy(operator.prepare(received)) + 1e-300),
        powers,
        errors_among_the_pilots(result),
        unfitted,
        symbols[where > where.max() / 4].tolist(),
    )


def _misscaled(residual: Residual, fitted: np.ndarray, is_clean: np.ndarray) -> float:
    """The energy of the error on antennas or symbols whose fitted signal has the wrong size.

    Either what is left there follows the fitted signal, or the fit has given them up as noise. An
    antenna that is dead is also quiet, so one that is loud holds signal that was not described.
    That is judged on the columns that are clean, since a spur makes any antenna loud by chance.
    """
    left, lacking = residual.values, 0.0
    values = power(fitted), power(left), fitted.conj() * left, power(fitted) * power(left)
    for by in ("antenna", "symbol"):
        own, rest, match, by_chance = (residual.split(by, x) for x in values)
        usual, is_loud = np.median(own), rest > _LOUDER * np.median(rest)
        clean = residual.split(by, power(left) * is_clean)
        is_given_up = (own < _GIVEN_UP * usual) & (clean > _LOUDER * np.median(clean))
        lost = np.minimum(usual - own, rest) * is_given_up
        follows = power(match) > (np.log(len(own)) + SURE) * by_chance
        lacking = max(lacking, np.maximum(lost, follows * power(match) / (own + 1e-300)) @ is_loud)
    return lacking


def _under_the_loudest(residual: Residual, result: Result) -> np.ndarray:
    """The energy of each device's paths that lie in the loudest direction of an (R, P) residual.

    A fit that takes this direction for noise cannot see them. They are sought at every delay of the
    window, and the columns that are quiet count most, since interference is often narrow.
    """
    (operator, left), devices = residual, result.active
    frequency = operator.frequency
    if len(left) < 2 or not len(devices):
        return np.zeros(len(devices))
    beam = left[mean_power(left).argmax()]
    for _ in range(4):  # the power method
        direction = left @ beam.conj()
        beam = direction.conj() @ left / (np.linalg.norm(direction) + 1e-300)
    level = (energy(left) - energy(beam)) / left.size
    if energy(beam) <= _LOUDER * noise_edge(*left.shape) * level:
        return np.zeros(len(devices))
    weights = 1 / (power(beam) + np.median(power(beam)) + 1e-300)
    weights, sent = weights / weights.max(), power(frequency.pilots[devices])
    quiet = Residual(operator, (weights * beam)[None])
    peaks = quiet.strongest_taps(devices, result.frequency_offsets).energies
    beyond = peaks / (sent @ power(weights * beam) + 1e-300) - np.log(frequency.num_timely)
    rest = beyond[beyond <= SURE]  # devices that are not plain alone may be so together
    are_real = (beyond > SURE) | (rest.sum() > len(rest) + BY_CHANCE * len(rest) ** 0.5)
    return are_real * peaks / (sent @ weights) ** 2


def errors_among_the_pilots(result: Result) -> np.ndarray:
    """Each device's expected error in its first pilot symbol, on the band that its pilots span."""
    return np.array([next(errors_at_the_pilots(result, n))[2] for n in result.active.tolist()])


def _on_the_pilots(
    result: Result, operator: Operator, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The symbols; and for each device and symbol, the energy of an (R, P) residual that lies on
    the device's pilot at its own delays, where that is beyond chance."""
    frequency, symbols = operator.frequency, np.unique(operator.frequency.symbols)
    parts = frequency.symbols == symbols[:, None]
    counts = parts @ (frequency.pilots[result.active] != 0).T.astype(int)
    if not counts.any() or np.median(counts[counts > 0]) < LEAST_COLUMNS:
        parts = np.ones((1, left.shape[1]), bool)
    scale = np.abs(left).max() + 1e-300
    left = (left / scale).astype(np.complex64)
    levels, short = power(left).sum(axis=0), left if len(left) < left.shape[1] else left.T
    directions = levels.sum() ** 2 / (energy(short @ adjoint(short)) + 1e-30) + 1e-30
    found = np.zeros((len(result.active), len(symbols)))
    for row, profile in enumerate(power(result.delay_angle).sum(axis=1)):
        delays = np.argsort(-profile)[: np.count_nonzero(profile > _STRONG_TAP * profile.max())]
        atoms = frequency.atoms(result.active[row], delays[:_MOST_TAPS], np.complex64)
        atoms *= frequency.rotation(result.frequency_offsets[row]).astype(np.complex64)
        excess, doubt = np.zeros((2, len(parts)))
        for number, part in enumerate(parts & atoms.any(axis=0)):
            if count := min(len(atoms), part.sum() // 4):
                basis = np.linalg.qr(adjoint(atoms[:count, part]))[0]
                expected = levels[part] @ power(basis).sum(axis=1)
                excess[number] = (energy(left[:, part] @ basis) - expected) / (
                    1 - count / part.sum()
                )
                doubt[number] = BY_CHANCE * expected / np.sqrt(count * directions)
        is_all = excess.sum() > np.linalg.norm(doubt) * len(parts) ** 0.25
        found[row] = np.where(is_all | (excess > 1.5 * doubt), excess.clip(0), 0)
        found[row] *= len(parts) / len(symbols)
    return symbols, found * scale**2


def misfit_notes(result: Result, outcome: Check) -> list[str]:
    """A warning if what the result leaves of some devices exceeds their error bars, and matters."""
    is_off = outcome.unfitted > np.maximum(outcome.claimed, _MATTERS * outcome.powers)
    where = f" in symbol(s) {outcome.symbols}" if result.system.symbols.any() else ""
    text = (
        f"the returned channels leave {decibels(outcome.left):.0f} dB of received, and part of "
        f"that is not noise but the pilots of the devices in rows {listed(result.active[is_off])}"
        f"{where}, counting from 0; their error bars were widened to cover it. Look for an effect "
        "that the model lacks, such as a cyclic prefix that is too short or a changing channel"
    )
    return [Note("misfit", text)] if is_off.any() else []


def quality_notes(result: Result, outcome: Check, unclaimed: float) -> list[str]:
    """Warnings of channels that are poorly known among their pilots, or beyond them.

    ``unclaimed`` is the energy of signal that is in no device's error bar, over the fitted energy.
    """
    errors = outcome.claimed + outcome.unfitted * (not outcome.agrees) + unclaimed * outcome.powers
    shares, notes = errors / (errors + outcome.powers + 1e-300), list[str]()
    if (shares > POOR).any():
        text = (
            f"the channels of the devices in rows {listed(result.active[shares > POOR])} of "
            "pilots, counting from 0, are poorly known, with an expected NMSE of up to "
            f"{decibels(shares.max()):.0f} dB: {CROWD}, or their signal is too weak; {REMEDY}"
        )
        notes.append(Note("poor", text))
    band = result.system.num_subcarriers
    levels = dict(zip(result.active.tolist(), outcome.powers, strict=True))
    for bars in error_bars_by_part(result):
        narrow = {
            n: bar.span
            for n, bar in bars.items()
            if len(bar.span) < band * _LEAST_SEEN[bool(bar.whole > POOR * levels.get(n, np.inf))]
        }
        if narrow:
            span = next(iter(narrow.values()))
            text = (
                f"the pilots of the devices in rows {listed(np.array(list(narrow)))}, counting "
                "from 0, leave much of the band unseen: the first spans subcarriers "
                f"{span[0]} to {span[-1]} of {band}. Beyond its pilots a channel is a guess, and "
                "error_variance_at(symbol, subcarriers=) gives the error on the part that you use"
            )
            return [*notes, Note("unseen-band", text)]
    return notes


def listed(devices: np.ndarray) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(devices) - _LISTED} more" if len(devices) > _LISTED else ""
    return f"{devices[:_LISTED].tolist()}{more}"
