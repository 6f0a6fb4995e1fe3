"""Distortion that grows with the signal: a nonlinearity, or an oscillator's noise.

It is as good as noise, but comes from where the strong devices do, so enough other pilots at enough
delays can mimic it. Those ghosts go once the rows are whitened by its covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...arrays import adjoint, energy, phasors, power
from ...checks import Note
from ...detection.significance import far_path, noise_edge
from ..effects import Effects
from ..operator import Operator
from ..system import System
from .base import (
    RARITY,
    Explanation,
    Fault,
    Slot,
)
from .noise import apart_from, holds_a_device, promise_with_excess

if TYPE_CHECKING:
    from ...simulation.scenario import Scenario

STRONG = 0.03  # of the strongest device's energy; a weaker device may be a ghost
_AUDIBLE = 30.0  # the SNR on one antenna, from which distortion may be heard
_MOST = 0.2  # distortion over the signal from its direction
_ALONG = 0.3  # of the strong devices' loudest direction, which the distortion's must have
_ALIKE = 0.7  # the squared coherence of a ghost's channel with its source's
_HIDDEN = 0.3  # the power of unseen paths over that of seen ones, if the whitening takes nearly all
_SURE = 100.0  # nats, from which a device's score leaves no doubt
_LOST = 0.2  # of the distortion: a nonlinearity also shrinks the signal, which no fit can see


@dataclass(frozen=True, eq=False)
class Distortion(Fault):
    """Noise from the strong devices' own directions.

    Attributes:
        level: Its power over theirs.
        sources: Those devices.
    """

    level: float = 0.0
    sources: tuple[int, ...] = ()

    name = "distortion"
    is_vague = True

    @classmethod
    def estimate(cls, fit: Explanation, present: Self | None) -> Self | None:
        """The loud directions of the residual, at right angles to the strong devices' pilots."""
        operator, (rows, columns) = fit.operator, fit.residual.shape
        strong, weak = by_strength(fit)
        if not strong:
            return present
        if rows < 2 or operator.space.block_combiners.any():
            return None
        if present is None and any(isinstance(x, Distortion) for x in fit.faults.values()):
            return None
        if present is None and operator.effects.axes and not fit.settled:  # rays are still moving
            return None
        source = sum(strong.values(), np.zeros_like(fit.residual))
        if present is None and energy(source) < _AUDIBLE * fit.noise * source.size:
            return None
        whitening, left = apart_from(fit, present)
        if present is not None:
            source = whitening[0] @ np.linalg.solve(
                np.asarray(operator.effects.whitening)[0], source
            )
        ghosts = [] if present else [x for n, x in weak.items() if _is_like(fit, x, strong)]
        if present is None and fit.explains and len(ghosts) < 2:
            return None
        left = left + sum(weak.values()) if len(ghosts) > 1 else left
        taps = np.arange(-2, operator.system.num_delays + 2) * (operator.system.num_delays > 1)
        if len(strong) * len(taps := np.unique(taps)) > 0.7 * columns:
            return None
        atoms = np.concatenate([operator.frequency.atoms(n, taps) for n in strong])
        basis = np.linalg.qr(atoms.conj().T)[0]
        outside, free = left - (left @ basis) @ adjoint(basis), columns - len(atoms)
        vectors, ratios, noise = _loud_directions(outside, free)
        if not len(ratios):
            return None
        along, loudest = energy(vectors[:, 0].conj() @ source), np.linalg.norm(source, 2) ** 2
        if along < _ALONG * loudest or ratios[0] * noise * columns > _MOST * along:
            return None
        if present is None:
            inside = energy(vectors[:, 0].conj() @ left @ basis) / len(atoms)
            late = far_path(operator, outside, np.array(list(strong))) is not None
            if late or inside > 2 * ratios[0] * noise or ratios[0] < 4:  # paths not yet fitted
                return None
            if holds_a_device(operator, vectors[:, 0].conj() @ outside):
                return None
        back = np.linalg.solve(whitening[0], vectors)
        excess = ((back * (ratios - 1)) @ adjoint(back))[None]
        cost = RARITY + np.log(ratios).sum() + rows * np.log(ratios[1:]).sum()
        promise = promise_with_excess(fit, present, excess, cost)
        if len(ghosts) > 1:
            promise = max(promise, 2 * RARITY * len(ghosts))
        level = float((ratios - 1).sum() * noise * columns / energy(source))
        return cls(Effects(excess=excess), cost, promise, present is None, level, tuple(strong))

    def is_credible(self, fit: Explanation) -> bool:
        """In a crowded beam it may be devices that were missed."""
        return fit.load.max() < 0.5

    def error_with(
        self, fit: Explanation, device: int, error: float, channel_power: float
    ) -> float:
        """With what a nonlinearity took from a source, or the paths of another that it hides."""
        if device in self.sources:
            return error + _LOST * self.level * channel_power
        signal = fit.signals()[device]
        hidden = 1 - energy(signal) / (energy(fit.operator.restore(signal)) + 1e-30)
        return error + _HIDDEN * hidden**4 * channel_power

    def notes(self, fit: Explanation, scores: np.ndarray) -> list[str]:
        """A sentence on weak devices that it may have made."""
        strong, weak = by_strength(fit)
        doubted = [n for n, x in weak.items() if scores[n] < _SURE or _is_like(fit, x, strong)]
        return ghost_notes(
            doubted + [n for n in np.flatnonzero(scores > 11).tolist() if n not in strong | weak]
        )

    def report(self, operator: Operator) -> dict[str, Any]:
        """``distortion_db``."""
        return {"distortion_db": float(10 * np.log10(self.level))}

    @classmethod
    def draw(cls, scenario: "Scenario", slot: Slot, rng: np.random.Generator) -> None:
        """By ``sender_clipping``, ``phase_noise_deg`` and ``receiver_clipping``."""
        system = slot.system

        def noisy(samples: np.ndarray) -> np.ndarray:
            walk = np.cumsum(rng.standard_normal(samples.shape[-1]))
            return samples * phasors(
                np.radians(scenario.phase_noise_deg) * (walk - walk.mean()) / walk.std()
            )

        for device in list(slot.sent)[:1]:
            if scenario.sender_clipping:
                slot.sent[device] = _in_time(
                    system, slot.sent[device], _clipper(scenario.sender_clipping)
                )
            if scenario.phase_noise_deg:
                slot.sent[device] = _in_time(system, slot.sent[device], noisy)
        if scenario.receiver_clipping:
            clipper = _clipper(scenario.receiver_clipping)
            slot.stages.append(lambda signal: _in_time(system, signal, clipper))


def by_strength(fit: Explanation) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """The (R, P) signals of the strong devices, and of the weak ones."""
    signals = fit.signals()
    whitened = fit.operator.effects.whitening is not None
    energies = {n: energy(fit.operator.restore(x) if whitened else x) for n, x in signals.items()}
    least = STRONG * max(energies.values(), default=0)
    return (
        {n: x for n, x in signals.items() if energies[n] >= least},
        {n: x for n, x in signals.items() if energies[n] < least},
    )


def possible_ghosts(fit: Explanation, scores: np.ndarray) -> list[int]:
    """The weak devices that are barely found, and lie along a device strong enough to distort."""
    if len(fit.residual) < 4 or not any(scores[n] < _SURE for n in fit.devices()):
        return []
    strong, weak = by_strength(fit)
    loud = {n: x for n, x in strong.items() if energy(x) > _AUDIBLE * fit.noise * x.size}
    return [n for n, x in weak.items() if scores[n] < _SURE and _is_like(fit, x, loud)]


def ghost_notes(devices: list[int]) -> list[str]:
    """A sentence on these devices, if there are any."""
    text = (
        f"the devices in rows {sorted(devices)} of pilots, counting from 0, may be ghosts: "
        "distortion of a much stronger device can look like them; lower that device's power, or "
        "the receiver's gain"
    )
    return [Note("ghost", text)] if devices else []


def _is_like(fit: Explanation, signal: np.ndarray, strong: dict[int, np.ndarray]) -> bool:
    """Whether a weak device arrives, column by column, from where a strong one does."""
    restore = fit.operator.restore
    return any(share_along(restore(signal), restore(x)) > _ALIKE for x in strong.values())


def share_along(signal: np.ndarray, source: np.ndarray) -> float:
    """The share of an (R, P) signal's energy that lies along another's columns."""
    along = power(np.vecdot(source.T, signal.T)) / (power(source).sum(axis=0) + 1e-30)
    return float(along.sum() / (energy(signal) + 1e-30))


def _loud_directions(signal: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The fewest (R, k) directions that leave white noise, their powers over it, and its level."""
    vectors, values, _ = np.linalg.svd(signal, full_matrices=False)
    rows, values = len(signal), values[:samples] ** 2
    for count in range(len(values)):
        noise = max(values[count:].sum() / (rows - count) / (samples - count), 1e-12)
        if values[count] < noise * noise_edge(rows - count, samples - count):
            break
    return vectors[:, :count], np.maximum(values[:count] / samples / noise, 1.01), noise


def _clipper(level: float) -> Callable[[np.ndarray], np.ndarray]:
    """It clips I and Q at this many times their rms."""

    def clipped(samples: np.ndarray) -> np.ndarray:
        most = level * np.sqrt(power(samples).mean() / 2)
        return np.clip(samples.real, -most, most) + 1j * np.clip(samples.imag, -most, most)

    return clipped


def _in_time(
    system: System, signal: np.ndarray, change: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """A (..., Bp) signal, with a change made to each symbol's samples in time."""
    band, changed = system.num_subcarriers, np.zeros(signal.shape, dtype=complex)
    for symbol in np.unique(system.symbols):
        own, spectrum = (
            system.symbols == symbol,
            np.zeros((*signal.shape[:-1], band), dtype=complex),
        )
        bins = system.subcarriers[own] - band // 2
        spectrum[..., bins] = signal[..., own]
        changed[..., own] = np.fft.fft(change(np.fft.ifft(spectrum)))[..., bins]
    return changed
