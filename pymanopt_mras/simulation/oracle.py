"""The error of an estimator that is told where the signal is."""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from pymanopt_mras._helpers.arrays import decibels, energy, hermitian_inverse, phasors, power
from pymanopt_mras.errors import InputError
from pymanopt_mras.signal_model.aperture import bending
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.responses import Taps
from pymanopt_mras.signal_model.space import Space, positions_of
from pymanopt_mras.signal_model.system import System
from .channel_models import Cluster
from .links import Link
from .metrics import checked_symbols
from .trial import Trial

_MOST_UNKNOWNS = 12_000
_UNSEEN = 1e-4  # of the noise: a combination of paths this faint keeps its prior
_SQUINT_SAMPLES = 128  # subcarriers over which a squinted channel's error is averaged


def oracle_bound(trial: Trial, *, symbols: Iterable[float] = (0,)) -> float:
    """The NMSE, in dB, of an estimator told the active set and where each channel lies.

    For the paper's clusters it is the Cramer-Rao bound, given their supports and that each has
    rank one. For path lists it is the *ray bound*: the error of the linear MMSE estimate that is
    told each path's direction, delay, Doppler shift, distance and power. In flat fading it is the
    same, told each device's power. The receiver is taken to have no faults, and the devices no
    frequency offsets.

    Args:
        trial: The simulated trial.
        symbols: The symbols to sum over, as in :func:`nmse`.

    Returns:
        The bound in dB, to set beside :func:`nmse`.
    """
    times = checked_symbols(symbols)
    if not trial.links:
        raise InputError("the oracle bound is undefined for a trial with no active device")
    first = next(iter(trial.links.values())).description
    if isinstance(first, np.ndarray):
        raise InputError(
            "the oracle bound needs paths or a model; this trial has imported responses"
        )
    if isinstance(first, Paths):
        error = _ray_error(trial, times)
    else:
        error = (_flat_error if isinstance(first, Taps) else _cluster_error)(trial)
    sent = sum(energy(trial.channel(n, symbol)) for n in trial.links for symbol in times)
    return decibels(error * len(times) / sent)


def _flat_error(trial: Trial) -> float:
    system = trial.system
    if system.combiner is not None and system.combiner.ndim == 3:
        raise InputError("the oracle bound in flat fading needs one combiner for all symbols")
    pilots, rows = system.pilots[trial.active], system.received_shape[0]
    variances = np.array([power(trial.channel(n)[:, 0]).mean() for n in trial.links])
    inverse = hermitian_inverse(pilots.conj() @ pilots.T, trial.noise_variance / variances)[0]
    seen = rows * trial.noise_variance * np.trace(inverse).real
    return system.num_subcarriers * (seen + (system.num_antennas - rows) * variances.sum())


def _ray_error(trial: Trial, symbols: list[float]) -> float:
    """Each device's paths are first reduced to the combinations that its own pilot can see."""
    operator = Operator(trial.system)
    noise = max(trial.noise_variance, 1e-12 * energy(trial.received) / trial.received.size)
    atoms, bases, wholes, error = [], [], [], 0.0
    for device, link in trial.links.items():
        own, whole = _path_atoms(operator, device, link, symbols)
        values, basis = np.linalg.eigh(operator.space.gram(own, own))
        basis = basis[:, values > _UNSEEN * noise]
        atoms.append(own)
        bases.append(basis)
        wholes.append(basis.conj().T @ whole @ basis)
        error += np.trace(whole).real - np.trace(wholes[-1]).real
    if (count := sum(map(len, wholes))) > _MOST_UNKNOWNS:
        raise InputError(f"the ray bound has {count} unknowns here; the limit is {_MOST_UNKNOWNS}")
    ends = np.cumsum([0, *map(len, wholes)])
    spans = [slice(*pair) for pair in itertools.pairwise(ends)]
    gram = np.zeros((count, count), dtype=complex, order="F")  # its lower triangle will do
    for one, other in itertools.combinations_with_replacement(range(len(atoms)), 2):
        cross = operator.space.gram(atoms[other], atoms[one])
        gram[spans[other], spans[one]] = bases[other].conj().T @ cross @ bases[one]
    inverse = hermitian_inverse(gram, noise)[0]
    error += noise * sum(np.vdot(w, inverse[s, s]).real for w, s in zip(wholes, spans, strict=True))
    return error * trial.system.num_antennas * trial.system.num_subcarriers


def _path_atoms(
    operator: Operator, device: int, link: Link, symbols: list[float]
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """A device's paths at their own amplitudes, and their mean products over array and band."""
    paths, space, system = link.description, operator.space, operator.system
    assert isinstance(paths, Paths)
    places = paths.wave_vectors @ space.aperture.axes.T * space.aperture.extents
    delays = np.repeat(paths.delay, space.num_labels)
    sizes = link.amplitude * np.abs(paths.gain).ravel()
    waves = operator.frequency.atoms(device, delays) * (operator.gains[device] * sizes[:, None])
    phases = places @ space.aperture.phases.T
    phases += bending(positions_of(system), paths.wave_vectors, 1 / paths.distance)
    shifts = 2 * np.pi * np.repeat(paths.doppler, space.num_labels)[:, None]
    waves, turns = waves * phasors(shifts * operator.frequency.symbols), phasors(shifts * symbols)
    span = range(operator.system.num_subcarriers)
    whole = space.whole_gram(phases) * operator.frequency.mean_gram(delays, span)
    if space.squint:
        band = system.num_subcarriers
        chosen = np.sort(np.random.default_rng(0).permutation(band)[:_SQUINT_SAMPLES])
        columns: dict = {
            "pilots": np.ones((1, len(chosen))),
            "subcarriers": chosen,
            "symbols": None,
        }
        plain: dict = {"antennas": None, "combiner": None, "max_frequency_offset": 0}
        every = Space(System(**vars(system) | columns | plain), np.arange(len(chosen)))
        both = every.waves(phases), np.exp(-2j * np.pi * np.outer(delays, chosen) / band)
        whole = every.gram(both, both) / (space.num_labels * len(chosen))
    whole = whole * (turns.conj() @ turns.T) / len(symbols)
    return (space.waves(phases), waves), whole * np.outer(sizes, sizes)


def _cluster_error(trial: Trial) -> float:
    """``noise * tr(Q F^-1)``, where ``F`` and ``Q`` are the Gram matrices of the derivatives of
    the received signal and of the full channels with respect to the clusters' gains."""
    system, operator = trial.system, Operator(trial.system)
    space, frequency, channel_grams = [], [], []
    for device, link in trial.links.items():
        assert isinstance(link.description, list)
        parts = [_derivatives(system, cluster) for cluster in link.description]
        left, right = (np.concatenate(side) for side in zip(*parts, strict=True))
        channel_grams.append(_gram(left, right))
        space.append(operator.space.on_rows(left))
        frequency.append(
            (right[:, system.subcarriers] * system.pilots[device])[:, operator.columns]
        )
    both = np.concatenate(space, axis=1), np.concatenate(frequency)
    information = operator.space.gram(both, both)
    # Clusters of one device can trade terms. That changes no channel, so a ridge may settle it.
    information[np.diag_indices_from(information)] *= 1 + 1e-10
    covariance = scipy.linalg.inv(information)
    error = np.vdot(scipy.linalg.block_diag(*channel_grams), covariance).real
    return trial.noise_variance * error


def _derivatives(system: System, cluster: Cluster) -> tuple[np.ndarray, np.ndarray]:
    """Two stacks whose row-wise outer products span the cluster's tangent space."""
    angle_atoms, delay_atoms = cluster.atoms(system)
    # One delay gain is held, since the two factors share a scale.
    free_delays = np.delete(delay_atoms, np.abs(cluster.delay_gains).argmax(), axis=0)
    space = np.tile(cluster.angle_gains @ angle_atoms, (len(free_delays), 1))
    frequency = np.tile(cluster.delay_gains @ delay_atoms, (len(angle_atoms), 1))
    return np.concatenate([angle_atoms, space]), np.concatenate([frequency, free_delays])


def _gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left.conj() @ left.T) * (right.conj() @ right.T)
