"""Take one device's signal apart into waves, in a few milliseconds.

The delays come first, each with any pattern on the antennas. On a calibrated array, a pattern is
then split into plane waves, since those have independent phases at the next waking.
"""

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, gram, highest_peaks, mean_power, phasors, power
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.space import SEARCH_STEP
from .waves import WaveList, joined

_DELAY_STEP = 0.25  # samples
_LATE = 1.0  # windows past the window, in which paths are sought too
_ROUNDS, _MOST_PLANE_WAVES = 10, 4
_WITH_THE_BEST = 0.2  # of the highest peak, from which another is taken in the same round
_FAINTEST = 1e-6  # of the signal's energy
_SPECULAR = 0.85  # of a pattern; if plane waves explain this much, the rest is not diffuse
_DISTINCT = 0.35  # of what is left of a pattern, which a plane wave must explain to be taken out
_BLUR = 1.0  # cells, over which the power of a diffuse pattern is smoothed
_FINER = np.linspace(-0.25, 0.25, 9)  # cells round a peak


def waves_in(
    operator: Operator, signal: np.ndarray, noise: float, phases: np.ndarray | None, device: int = 0
) -> WaveList:
    """A device's waves in an (R, P) signal that holds no other's.

    With the antennas' (M,) phasors, the diffuse ones have the powers to be expected, and not this
    waking's gains. With None, the waves add up to the channel.
    """
    system, is_calibrated = operator.system, phases is not None
    if phases is None or system.combiner is not None:  # a combiner's rows cannot be turned back
        phases = np.ones(system.num_antennas, np.complex64)
    else:
        signal = signal * phases[system.antennas, None].conj()
    noise = max(noise, _FAINTEST * float(mean_power(signal).mean()) * signal.shape[1])
    patterns, delays, unfitted = _taps(operator, signal.astype(np.complex64), noise, device)
    has_directions = not operator.space.obstacle_to_search
    is_partial, parts = len(signal) < system.num_antennas, []
    if len(delays) and has_directions and (is_calibrated or is_partial):
        plane, patterns = _plane_waves(operator, patterns, delays, noise)
        parts.append(plane)
    if has_directions and is_calibrated:
        parts += [_diffuse(operator, patterns, delays, noise)] if len(delays) else []
        parts.append(_faint_paths(operator, unfitted, noise, device))
    else:
        parts.append(_whole(operator, patterns, delays, noise))
    waves = joined(*parts).changed(
        operator.frequency.norms[device] ** -2, operator.given.first_delay
    )
    return WaveList(waves.patterns * phases, waves.delays).part(waves.powers > 0)


def _taps(
    operator: Operator, signal: np.ndarray, noise: float, device: int
) -> tuple[np.ndarray, ...]:
    """(k, R) gains on atoms of unit norm, their delays, and what they leave."""
    frequency, rows = operator.frequency, len(signal)
    reach = min((1 + _LATE) * operator.system.num_delays + 2, frequency.own_period(device) or 1)
    grid = np.arange(0, reach, _DELAY_STEP) - min(2, (reach - operator.system.num_delays) / 2)
    grid = grid if operator.system.num_delays > 1 else np.zeros(1)
    bank = adjoint(frequency.atoms(device, grid, np.complex64))
    slopes = (1j * (frequency.phases - power(frequency.pilots[device]) @ frequency.phases)).astype(
        "c8"
    )
    least, room = (
        noise * (rows + 4 * rows**0.5 + 4),
        int(np.count_nonzero(frequency.pilots[device])) // 2 + 1,
    )
    delays, gains, left = np.zeros(0), np.zeros((0, rows), np.complex64), signal
    for _ in range(_ROUNDS * (len(operator.space.blocks) == 1)):  # a pattern needs rows that stay
        heights = power(left @ bank).sum(axis=0)
        enough = max(least, _WITH_THE_BEST * heights.max())
        if not len(peaks := highest_peaks(heights, enough, room - len(delays))):
            break
        delays = np.append(delays, grid[peaks])
        for is_last in (False, False, True):
            atoms = frequency.atoms(device, delays, np.complex64)
            # A ridge keeps two delays from closing in on each other with huge, opposite gains.
            sizes = power(atoms.conj() @ signal.T).sum(axis=1) + least
            inverse = np.linalg.inv(gram(atoms, atoms) + np.diag(least / sizes))
            gains = inverse @ (atoms.conj() @ signal.T)
            left = signal - gains.T @ atoms
            if not is_last and len(grid) > 1:
                tangents = atoms * slopes
                across = gram(atoms, tangents)
                bends = gram(tangents, tangents) - adjoint(across) @ inverse @ across
                bends = (bends * gram(gains, gains)).real + least * np.eye(len(delays))
                slope = np.vecdot(tangents, gains.conj() @ left).real
                delays = delays + np.linalg.solve(bends, slope).clip(-_DELAY_STEP, _DELAY_STEP)
    return gains, delays, left


def _faint_paths(operator: Operator, signal: np.ndarray, noise: float, device: int) -> WaveList:
    """Those that stand out in one beam, though not on all antennas together."""
    space, frequency = operator.space, operator.frequency
    delays = frequency.search_delays[: 2 * frequency.num_timely]
    heights = (
        power(space.beams(signal) @ adjoint(frequency.atoms(device, delays, np.complex64))) / noise
    )
    heights = heights.reshape(-1, space.num_labels, len(delays))
    places, labels, taps = np.nonzero(heights > np.log(heights.size) + 2)
    beside = np.clip(taps[:, None, None] + [-1, 0, 1], 0, len(delays) - 1)
    around = heights[space.search_grid.neighbours[places, :, None], labels[:, None, None], beside]
    is_peak = (tops := heights[places, labels, taps]) >= around.max(axis=(1, 2), initial=0)
    whole = space.whole_atoms(space.search_grid.places[places] @ space.aperture.phases.T)
    waves = WaveList(whole[np.arange(len(places)) * space.num_labels + labels], delays[taps])
    return waves.changed(is_peak * tops * noise * len(space.labels) / len(signal))


def _plane_waves(
    operator: Operator, patterns: np.ndarray, delays: np.ndarray, noise: float
) -> tuple[WaveList, np.ndarray]:
    """The distinct plane waves in (k, R) patterns, whose entries have this noise; and the rest."""
    space, (count, rows), parts = operator.space, patterns.shape, []
    places, taps, left = space.search_grid.places, np.arange(count), patterns.copy()
    for _ in range(max(min(_MOST_PLANE_WAVES, rows // 2), 1)):
        heights = power(space.beams(left[taps].T)).reshape(len(places), -1, len(taps)).sum(axis=1)
        found = _refined(operator, places[heights.argmax(axis=0)], left[taps])
        whole = space.whole_atoms(found @ space.aperture.phases.T).astype(np.complex64)
        seen = space.on_rows(whole)[0].astype(np.complex64).reshape(len(taps), -1, rows)
        norms, before = power(seen).sum(axis=2) + 1e-30, power(left[taps]).sum(axis=1)
        gains = np.vecdot(seen, left[taps, None]) / norms
        explained = np.sum(power(gains) * norms, axis=1)
        least = np.maximum(noise * np.log(8 * len(places)), _DISTINCT * (before - noise * rows))
        gains *= (is_real := explained > least)[:, None]
        left[taps] -= (gains[:, None] @ seen)[:, 0]
        waves = whole.reshape(len(taps), space.num_labels, -1) * gains[..., None]
        parts.append((waves, delays[taps]))
        if not len(taps := taps[is_real]):
            break
    # What a path leaves that is no plane wave is the array's own error, and turns with it.
    first, rests = parts[0][0], power(left).sum(axis=1)
    is_specular = rests < (1 - _SPECULAR) * power(patterns).sum(axis=1)
    errors = _whole(operator, left * is_specular[:, None], delays, noise).patterns
    first[np.arange(count), power(first).sum(axis=2).argmax(axis=1)] += errors
    lists = [WaveList(np.vstack(waves), own.repeat(space.num_labels)) for waves, own in parts]
    return joined(*lists), left * ~is_specular[:, None]


def _whole(operator: Operator, patterns: np.ndarray, delays: np.ndarray, noise: float) -> WaveList:
    """Each pattern as it is, shrunk for its noise."""
    energies, rows = power(patterns).sum(axis=1) + 1e-30, patterns.shape[1]
    shares = np.where(energies > noise * (rows + 2 * rows**0.5), 1 - noise * rows / energies, 0)
    return WaveList(operator.space.on_antennas(patterns), delays).changed(shares)


def _diffuse(
    operator: Operator, patterns: np.ndarray, delays: np.ndarray, noise: float
) -> WaveList:
    """Plane waves half a cell apart, with the patterns' smoothed powers."""
    space = operator.space
    places = space.search_grid.places
    powers = power(space.beams(patterns.T)).reshape(len(places), -1)
    for _ in range(round(_BLUR**2 / (SEARCH_STEP**2 * 2 / 3))):  # each adds this much variance
        powers = powers[space.search_grid.neighbours].mean(axis=1)
    powers = (powers - noise).reshape(space.num_beams, -1)
    beams, taps = np.nonzero(powers > noise)
    whole = space.whole_atoms(places @ space.aperture.phases.T).astype(np.complex64)
    variances = powers[beams, taps] * len(space.labels) / space.num_beams
    return WaveList(whole[beams], delays[taps]).changed(variances)


def _refined(operator: Operator, places: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """The (k, q) places at which (k, R) patterns peak, one axis after another."""
    space = operator.space
    phases, weights = space.aperture.phases, space.on_antennas(patterns).conj().astype(np.complex64)
    labels = (space.labels[:, None] == np.arange(space.num_labels)).astype(np.complex64)
    places = places.copy()
    for axis in range(places.shape[1]):
        turned = (weights * phasors(places @ phases.T, np.complex64))[:, None]
        heights = power(
            turned * phasors(np.outer(_FINER, phases[:, axis]), np.complex64) @ labels
        ).sum(axis=2)
        top = heights.argmax(axis=1).clip(1, len(_FINER) - 2)
        before, middle, after = (heights[np.arange(len(top)), top + step] for step in (-1, 0, 1))
        step = (after - before) / 2 / np.maximum(2 * middle - before - after, 1e-30)
        places[:, axis] += _FINER[top] + step.clip(-1, 1) * (_FINER[1] - _FINER[0])
    return places
