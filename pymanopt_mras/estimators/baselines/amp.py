"""Bernoulli-Gaussian message passing with its prior and noise learnt by EM.

Plain AMP diverges on this dictionary when pilots are short or antennas are missing. This is the
unitary form: like VAMP it works in the dictionary's singular basis, which the Kronecker
structure makes as cheap as a matched filter.
"""

import copy
import math

import numpy as np
from scipy import ndimage

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.detection.solution import Solution, StopReason
from pymanopt_mras.signal_model.operator import Operator
from .stacked import NOISE_FLOOR, Stacked, settled

_GROWTH = 1.3  # a residual this far above its recent least is taken for divergence
_DRIFT = 1.03  # but it may creep up by this much a step, as the learnt noise does
_STEPS, _FINER = 100, 30  # at most by default, and how many times as many on a finer grid
_SETTLED = (4e-4, 0.01)  # of the noise's energy, which a step may move on a plain and a finer grid
_LOCAL = 0.97  # the neighbours' largest share of the prior; the rest lets an isolated path appear


def amp(
    operator: Operator,
    received: np.ndarray,
    *,
    noise_variance: float | None = None,
    iterations: int | None = None,
    damping: float = 0.55,
    prior: str = "neighbours",
) -> Solution:
    """Estimate every entry's posterior mean.

    Args:
        operator: The normalised measurement operator.
        received: The normalised signal.
        noise_variance: Learnt if absent.
        iterations: At most this many; by default 100, or 3000 on a finer grid.
        damping: The share of each new message that is taken; it falls while that diverges.
        prior: Learn an entry's chance of being nonzero from its delay-angle ``"neighbours"``,
            or one chance for each ``"device"``.
    """
    steps = _steps_in_a_cell(operator)
    is_fine = max(steps) > 1
    iterations = checks.integer(
        "iterations", _STEPS * _FINER**is_fine if iterations is None else iterations, 1
    )
    damping = checks.number("damping", damping, 0.01, 1)
    stacked = Stacked(operator)
    denoiser = _Denoiser(stacked, checks.choice("prior", prior, ("neighbours", "device")), steps)
    signal, gains = received.astype(np.complex64), stacked.spectrum[2]
    # With a unitary B each angle has its own load, and so its own variance.
    axis = 1 if operator.separates_angles else None
    group_size = stacked.shape[1] * (1 if axis else stacked.shape[0])
    underdetermined = stacked.shape[0] * stacked.shape[1] > operator.size
    leaks_across = (
        not operator.separates_angles and operator.space.num_rows * steps[0] < operator.shape[1]
    )
    estimate = np.zeros(stacked.shape, dtype=np.complex64)
    score = np.zeros(gains.shape, dtype=np.complex64)
    variance = power(stacked.to_spectrum(signal)).sum(axis, keepdims=True) / group_size + 1e-20
    noise = 0.01 if noise_variance is None else max(noise_variance, NOISE_FLOOR)
    unreached = stacked.unreached(signal), operator.size - gains.size
    history: list[float] = []
    reason = StopReason.MAX_ITERATIONS
    safe, least, boldest = None, np.inf, damping
    for _ in range(iterations):
        residual = stacked.to_spectrum(signal - stacked.forward(estimate))
        cost = (float(power(residual).sum()) + unreached[0]) / 2
        if safe is not None and not cost < _GROWTH * least + NOISE_FLOOR * operator.size:
            # Coherent atoms have begun to oscillate: go back, and take smaller steps.
            cost, residual, estimate, score, variance, noise, denoiser = safe
            damping *= 0.6
        elif history and cost < history[-1] and cost <= least * _DRIFT:
            damping = min(1.25 * damping, boldest)
        history.append(cost)
        least = min(cost, least * _DRIFT)
        if cost <= least:
            safe = cost, residual, estimate, score, variance, noise, denoiser
        denoiser = copy.copy(denoiser)
        residual = residual + variance * gains * score  # the Onsager term
        if noise_variance is None:
            noise = _learn_noise(power(residual), variance * gains, noise, *unreached)
        weights = 1 / (variance * gains + noise)
        score = weights * residual
        precision = (gains * weights).sum(axis, keepdims=True) / group_size
        correction = stacked.adjoint_of_spectrum(score / precision)
        # Where a message is noisier than predicted, the denoiser is told what was measured.
        loudness = power(correction) * precision
        # That needs many more entries than are nonzero, or it would measure the signal instead.
        excess = np.maximum(loudness.mean(axis=1, keepdims=True) * underdetermined, 1)
        if underdetermined and leaks_across:  # a path leaks across its column too
            # On a finer grid the path's own neighbours would raise the mean, and so hide it.
            across = np.median(loudness, axis=0) if is_fine else loudness.mean(axis=0)
            excess = np.maximum(excess, across)
        posterior, spread = denoiser(estimate + correction, excess / precision)
        previous, estimate = estimate, estimate + damping * (posterior - estimate)
        variance = variance + damping * ((spread / excess).mean(axis, keepdims=True) - variance)
        # On a finer grid, signal can pass between neighbours for ever and change nothing.
        moved = stacked.forward(estimate - previous) if is_fine else estimate - previous
        tolerance = _SETTLED[is_fine] * damping**2 * operator.size
        is_held_back = is_fine and damping < 0.1 * boldest  # so a small step proves nothing
        if settled(moved, noise, tolerance) and not is_held_back:
            reason = StopReason.CONVERGED
            break
    return stacked.solution(estimate, noise, history, reason)


def _steps_in_a_cell(operator: Operator) -> tuple[int, int]:
    """The grid's angles for each antenna, and its delays for each sample."""
    spacing = np.diff(operator.delay_grid).max(initial=1 if operator.shape[2] == 1 else 0)
    return max(operator.shape[1] // operator.system.num_antennas, 1), round(1 / spacing)


def _learn_noise(
    residual_power: np.ndarray, signal_variance: np.ndarray, noise: float, alone: float, count: int
) -> float:
    """Steps on its likelihood. ``count`` more entries hold only noise, of energy ``alone``."""
    for _ in range(2):
        share = noise / (signal_variance + noise)
        noise = max(
            float(((share**2 * residual_power).sum() + alone) / (share.sum() + count)), NOISE_FLOOR
        )
    return noise


class _Denoiser:
    """The Bernoulli-Gaussian posterior, in the log domain, and the EM update of its prior."""

    def __init__(self, stacked: Stacked, prior: str, steps: tuple[int, int]) -> None:
        # An entry's neighbours reach one resolved angle and one sample, however fine the grid is.
        self._window = 2 * steps[0] + 1, 1, 2 * steps[1] + 1
        self._stacked, self._by_neighbours = stacked, prior == "neighbours"
        load = min(stacked.operator.size / (stacked.shape[0] * stacked.shape[1]), 1)
        self._chance = np.float32(0.2 * load) * np.ones((1, 1, 1), dtype=np.float32)
        self._variance = np.full((1, stacked.operator.shape[0], 1), 5, dtype=np.float32)

    def __call__(self, observed: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of entries seen with this error variance."""
        blocks = self._stacked.blocks(observed)
        error = self._stacked.blocks(error) if error.shape[1] > 1 else error[:, :, None]
        strength = power(blocks)
        shrink = self._variance / (self._variance + error)
        log_ratio = strength * (shrink / error) - np.log1p(self._variance / error)
        odds_against = (1 / self._chance - 1) * np.exp(-np.clip(log_ratio, -40, 40))
        active = 1 / (1 + odds_against)
        second_moment = active * (shrink * error + shrink**2 * strength)
        gain = active * shrink
        self._learn(active, second_moment, float(np.median(error[:, 0, 0])))
        spread = gain * (error + (shrink - gain) * strength)
        return (gain * blocks).reshape(observed.shape), spread.reshape(observed.shape)

    def _learn(self, active: np.ndarray, second_moment: np.ndarray, error: float) -> None:
        count = active.sum(axis=(0, 2), keepdims=True)
        learnt = second_moment.sum(axis=(0, 2), keepdims=True) / count
        self._variance = np.maximum(learnt, error)
        self._chance = count / (active.shape[0] * active.shape[2])
        if self._by_neighbours:
            around, present = (
                math.prod(self._window)
                * ndimage.uniform_filter(x, self._window, mode=("wrap", "nearest", "constant"))
                for x in (active, np.ones_like(active[:1, :1]))
            )
            # Neighbours of a faint device would only confirm each other's noise.
            local = _LOCAL * self._variance / (self._variance + error)
            self._chance = local * (around - active) / (present - 1) + (1 - local) * self._chance
        self._chance = np.clip(self._chance, 1e-6, 0.99)
