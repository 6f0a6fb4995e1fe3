"""The antennas' own gains, learnt from what the fit leaves on each.

With the channels held, the signal is linear in the gains ``g``. Their prior is ``CN(1, v)`` with
one learnt ``v``, and an antenna far outside it, as a dead one is, gets a variance of its own.
"""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse

from ...arrays import energy, phasors, power
from ...posterior import Posterior
from ..effects import Effects
from ..operator import Operator
from ..responses import Taps, on_columns
from .base import RARITY, Explanation, Fault, Slot, promise_of
from .consensus import AGREED, agreement, despread

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

_OUTLIER = 14.0  # variances; about one antenna in a million passes it by chance
_ONE_PATH = 0.5  # the share of a device's power that its first singular vector needs to calibrate
_LEAST_HEARD = 100.0  # noise variances of fitted signal on an antenna, to tell its gain by
_DEAD = 0.25  # of the median antenna's amplitude


class AntennaGains(Fault):
    """Antennas of unequal gain or phase, and dead ones."""

    name = "antenna-gains"
    makes_ghosts = True

    @classmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """From the waves fitted; or, if the phases hide all waves, from the plainest device."""
        count = len(fit.operator.system.antennas)
        if count < 4 or not len(fit.devices()):
            return None
        if not fit.has_directions:
            gains = None if present else _phases_of_one_path(fit)
            return (
                present if gains is None else cls(Effects(gains), RARITY + 4 * count, RARITY, True)
            )
        gains, explained, cost = _gains(fit)
        cost += RARITY + count  # gains fitted to noise win up to a nat each
        promise = promise_of(fit, present, Effects(), energy(fit.residual) - explained, cost)
        # Rays have taken up some of the errors, which they give back once the gains are in.
        promise += 0 if present else count
        if fit.settled and promise < 10 * RARITY and (agreed := _agreed(fit)) is not None:
            absorbed = energy(fit.received - fit.residual) * np.var(agreed)
            if absorbed > 10 * cost * fit.noise:
                gains = np.ones(len(gains), complex) * (
                    present.effects.antenna_gains if present else 1
                )
                gains[fit.operator.system.antennas] *= agreed
                return cls(Effects(gains), cost, 2 * RARITY, True)
        return cls(Effects(gains), cost, promise)

    def is_credible(self, fit: Explanation) -> bool:
        """One device's channel can be traded for gains, and so can a fit of little signal."""
        heard = energy(fit.received - fit.residual) > _LEAST_HEARD * fit.noise * len(fit.residual)
        return heard and fit.has_directions and (fit.explains or len(fit.devices()) > 1)

    def report(self, operator: Operator) -> dict[str, Any]:
        """``antenna_gains`` and ``dead_antennas``."""
        gains, rows = np.asarray(self.effects.antenna_gains), operator.system.antennas
        return {"antenna_gains": gains, "dead_antennas": dead_among(rows, np.abs(gains[rows]))}

    @classmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """By ``gain_error_db``, ``phase_error_deg`` and ``num_dead_antennas``."""
        if scenario.gain_error_db or scenario.phase_error_deg or scenario.num_dead_antennas:
            levels, phases = rng.standard_normal((2, slot.system.num_antennas))
            gains = 10 ** (scenario.gain_error_db * levels / 20)
            gains = gains * phasors(np.radians(scenario.phase_error_deg) * phases)
            dead = rng.choice(slot.system.antennas, scenario.num_dead_antennas, replace=False)
            gains[dead] = 0
            slot.front_end["antenna_gains"] = gains


def dead_among(antennas: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """The antennas whose signal is far weaker than the others'."""
    return np.sort(antennas[amplitudes < _DEAD * np.median(amplitudes)])


def _gains(fit: Explanation) -> tuple[np.ndarray, float, float]:
    """(M,) gains; the residual's energy that they explain; and their cost in nats."""
    operator, space = fit.operator, fit.operator.space
    rows = operator.system.antennas
    present = np.ones(len(rows)) if space.gains is None else space.gains[rows]
    signal = _on_antennas(fit, present)
    gram: Any
    if space.mixing is None:
        gram, slope = sparse.diags_array(power(signal).sum(axis=1)), np.vecdot(signal, fit.residual)
    else:
        gram, slope = np.zeros((len(rows),) * 2, complex), np.zeros(len(rows), complex)
        for number in np.unique(space.combiners):
            mixing, columns = space.mixing[number], space.combiners == number
            own = signal[:, columns]
            gram += (mixing.conj().T @ mixing) * (own.conj() @ own.T)
            slope += np.vecdot(own, mixing.conj().T @ fit.residual[:, columns])
    gram, slope = gram / fit.noise, slope / fit.noise
    matches = slope + gram @ (present - 1)
    seen, errors, _ = _posterior(gram, matches, np.ones(len(rows)))
    # A factor common to all antennas belongs to the channels.
    shared = (np.median(seen.real) + 1j * np.median(seen.imag)) * (np.median(np.abs(seen)) < 0.5)
    seen, matches = seen - shared, matches - shared * gram.sum(axis=1)
    common = max(np.median(power(seen) - np.log(2) * errors) / np.log(2), 0)
    common *= common > 4 * np.median(errors) / np.sqrt(len(rows))
    common = max(common, 1e-6 * errors.min())
    outliers = power(seen) > _OUTLIER * (common + errors)
    mean, _, cost = _posterior(gram, matches, np.where(outliers, power(seen), common))
    gains = np.ones(operator.system.num_antennas, dtype=complex)
    gains[rows] += mean
    # What they explain is counted with that common factor at its best, before and after.
    step, along = gains[rows] - present, gram @ present
    size, rise = np.vdot(present, along).real + 1e-300, np.vdot(present, slope)
    gained = 2 * np.vdot(step, slope).real - np.vdot(step, gram @ step).real
    gained += (abs(rise - np.vdot(along, step)) ** 2 - abs(rise) ** 2) / size
    return gains, float(gained) * fit.noise, cost + outliers.sum() * np.log(len(rows))


def _posterior(
    gram: Any, matches: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean, the variances and the cost. A sparse ``gram`` is diagonal."""
    if not sparse.issparse(gram):
        posterior = Posterior(gram, matches, variances)
        return posterior.mean, posterior.spread, posterior.cost
    spread = 1 / (gram.diagonal() + 1 / variances)
    mean = spread * matches
    return mean, spread, float(np.sum(power(mean) / variances + np.log(variances / spread)))


def _agreed(fit: Explanation) -> np.ndarray | None:
    """(R,) what the devices' strongest taps are off plane waves by, if they agree on it."""
    space, system = fit.operator.space, fit.operator.system
    if (
        len(despread(fit)) < 2
        or system.combiner is not None
        or space.squint
        or any(axis.on_rows for axis in fit.operator.atoms.further)
        or space.obstacle_to_search
    ):
        return None
    taps = np.array([own.sum(axis=1) for own in despread(fit)], dtype=complex)
    if space.gains is not None:
        gains = space.gains[system.antennas]
        if np.abs(gains).min() < _DEAD:
            return None
        taps = taps / gains
    bare, labels = (
        space.behind(None, None) if space.mixing is not None or space.gains is not None else space,
        space.labels[system.antennas],
    )
    beams = power(bare.beams(taps.T)).reshape(-1, space.num_labels, len(taps)).sum(axis=1)
    rates, members = space.aperture.phases[system.antennas], labels[:, None] == np.unique(labels)
    rates = rates - (mean := members / members.sum(axis=0) @ members.T) @ rates
    places = space.search_grid.places[beams.argmax(axis=0)]
    for _ in range(3):  # Gauss-Newton steps on the direction
        ratios = taps * phasors(-places @ rates.T)
        ratios = ratios / (ratios @ mean + 1e-30)
        places = places + np.clip(ratios.imag @ np.linalg.pinv(rates).T, -0.25, 0.25)
    if not (plain := np.var(ratios, axis=1) < 1).any():
        return None
    errors = ratios[plain] - 1
    if agreement(errors, 2 * len(rates) - 3) < AGREED:
        return None
    return 1 + np.median(errors.real, axis=0) + 1j * np.median(errors.imag, axis=0)


def _phases_of_one_path(fit: Explanation) -> np.ndarray | None:
    """(M,) the phases of the device nearest to one plane wave."""
    operator, best, vector = fit.operator, _ONE_PATH, None
    if operator.system.combiner is not None or operator.system.num_delays == 1:
        return None
    for channel in fit.channels().values():
        if isinstance(channel, Taps):
            signal = channel.gain.T @ operator.frequency.waves(channel.delay)
            left, values, _ = np.linalg.svd(signal, full_matrices=False)
            if (share := values[0] ** 2 / (values @ values)) > best:
                best, vector = share, left[:, 0]
    return None if vector is None else phasors(np.angle(vector))


def _on_antennas(fit: Explanation, gains: np.ndarray) -> np.ndarray:
    """(Mp, P) the fitted signal before the gains, with the columns' weights."""
    operator, frequency = fit.operator, fit.operator.frequency
    if operator.system.combiner is None:
        rows = fit.received - fit.residual
        if (whitening := operator.effects.whitening) is not None:
            rows = np.linalg.solve(whitening[0], rows)
        return rows / np.where(gains != 0, gains, 1)[:, None]
    signal = np.zeros((operator.system.num_antennas, len(operator.columns)), complex)
    for device, channel in fit.channels().items():
        pilot = frequency.pilots[device] * frequency.norms[device]
        pilot = pilot * frequency.rotation(fit.offsets[device])
        signal += on_columns(operator.system, channel)[:, operator.columns] * pilot
    return signal
