"""One device's channel at one waking, as a capture that holds this device alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import energy, mean_power, phasors, power, rms
from pymanopt_mras._helpers.caching import changed_copy
from pymanopt_mras.detection.check import errors_among_the_pilots
from pymanopt_mras.detection.result import Result
from pymanopt_mras.detection.thresholds import POOR
from pymanopt_mras.payload.data import Data
from pymanopt_mras.signal_model.operator import Operator
from pymanopt_mras.signal_model.paths import Paths
from pymanopt_mras.signal_model.system import System
from .calibration import Calibration
from .pursuit import waves_in
from .waves import WaveList

METHOD = "memory"  # of a result that needed no search
# Warnings that leave the devices and their channels at the pilots as sure as their error bars say.
_HARMLESS = {
    *("poor", "unseen-band", "ignored", "hidden", "near-threshold", "ambiguous-delays"),
    *("ambiguous-angles", "silent-antenna", "unmeasured"),
}
_UNFOUND = 0.5  # of an estimate's error, which is paths that it has not found
_STRUCTURE = 0.5  # of its error, to favour a search whose model is more than a list of paths
_ROUGH = 3e-3  # of the power, which the quick pursuit misplaces among paths of nearly one delay
_DENOISED = 0.03  # of the noise, which is all that an estimate has outside its own paths
_QUIETEST = 1e-6  # of the signal's power; the noise is taken to be no lower than this
_LEAST_SCORE = 30.0  # nats, from which a device is surely there


class Snapshot(NamedTuple):
    """Its units are such that the signal has unit rms.

    Attributes:
        operator: Of a system whose one device has the pilot.
        signal: (R, P), which should be unbiased.
        noise: Its variance.
        resolution: The power of a wave that the system's own pilots hear as well as the noise.
        scale: The signal's rms in the caller's units.
        paths: If a search has found them.
        missed: The share of the power that those are likely to lack. None if the memory
            gave the channel, which then hides most of what the memory lacks.
        searched: The error of a search, in resolutions; 0 if there was none, or it has no bars.
        is_true: Whether a simulation has told it.
        smooth: A search's estimate across the band, if that search has no list of paths.
        phases: The antennas' phasors, as a ``Calibration`` has them.
    """

    operator: Operator
    signal: np.ndarray
    noise: float
    resolution: float
    scale: float
    paths: WaveList | None = None
    missed: float | None = _ROUGH
    searched: float = 0.0
    is_true: bool = False
    smooth: "Snapshot | None" = None
    phases: np.ndarray | None = None

    def waves_in(self, signal: np.ndarray) -> WaveList:
        """Those in its signal, or in a part of that."""
        return waves_in(self.operator, signal, self.noise, self.phases)

    def behind(self, calibration: Calibration) -> "Snapshot":
        """With the antennas' phases, and with the paths that those show in ``smooth``."""
        paths, phases = self.paths, calibration.phases
        if (smooth := self.smooth) is not None:
            waves = waves_in(smooth.operator, smooth.signal, smooth.noise, phases)
            paths = waves.changed((smooth.scale / self.scale) ** 2) if len(waves.delays) else None
        return self._replace(paths=paths, phases=phases)


def snapshot_of(
    system: System,
    device: int,
    channel: np.ndarray,
    energies: np.ndarray,
    noise: float,
    paths: WaveList | None = None,
) -> Snapshot:
    """From a channel that pilots of these (B,) energies have measured, under this noise.

    ``channel`` is (M, B). Behind a selection or a fixed combiner, only what the rows see counts.
    """
    used = np.flatnonzero(energies)
    alone = changed_copy(
        system,
        pilots=np.sqrt(energies[None, used]).astype(complex),
        subcarriers=used,
        symbols=0 * used,
        max_frequency_offset=0.0,
        combiner=None if system.combiner is None or system.combiner.ndim == 3 else system.combiner,
    )
    operator = Operator(alone, squint=False)
    signal = operator.prepare(alone.observe(channel[:, used] * alone.pilots))
    scale = rms(signal) or 1.0
    noise = max(noise / scale**2, _QUIETEST)
    resolution = noise / system.received_shape[0] / energy(system.pilots[device])
    if paths is not None:
        paths = WaveList((paths.patterns / scale).astype(np.complex64), paths.delays)
    return Snapshot(operator, signal / scale, noise, resolution, scale, paths)


def of_a_result(result: Result) -> Iterator[tuple[int, Snapshot]]:
    """The devices that its check does not doubt."""
    if not set(result.warning_codes) <= _HARMLESS:
        return
    system, errors = result.system, np.zeros(len(result.active))
    if result.error_variance is not None and len(errors):
        errors = errors_among_the_pilots(result)
    residual = None
    if result.received is not None and system.combiner is None and result.unmeasured is None:
        residual = result.received - result.fitted_signal()
    for device, error in zip(result.active.tolist(), errors, strict=True):
        pilot = system.pilots[device]
        symbol = system.symbols[pilot != 0].min()
        channel, energies = result.channel(device, symbol), _energies(system, device)
        level = mean_power(channel[:, energies > 0]).mean()
        is_sure = result.error_variance is None or result.scores[device] > _LEAST_SCORE
        # What is remembered badly can only be mended from the memory's own poor results.
        if not is_sure or (error > 2 * POOR * level and result.method != METHOD):
            continue
        paths = _waves_of(result.paths(device), system, symbol, result.antenna_gains, channel)
        has_structure = paths is None and result.method != METHOD
        if residual is not None:
            # What the fit left on this pilot undoes its shrinking, and shows what it lacks.
            offset = result.frequency_offsets[result.active == device]
            turns = phasors(2 * np.pi * offset * (system.symbols - symbol))
            left = np.zeros((system.num_subcarriers, len(system.antennas)), complex)
            np.add.at(left, system.subcarriers, (residual * (pilot * turns).conj()).T)
            channel[system.antennas] += left.T / np.maximum(energies, 1e-300)
        seen = snapshot_of(system, device, channel, energies, result.noise_variance, paths)
        searched = error / seen.scale**2 / seen.resolution * (_STRUCTURE if has_structure else 1)
        found = seen._replace(
            missed=_UNFOUND * error / level + _ROUGH * has_structure,
            searched=searched,
            smooth=_across_the_band(result, device, symbol) if has_structure else None,
        )
        yield device, seen._replace(missed=None) if result.method == METHOD else found


def _across_the_band(result: Result, device: int, symbol: int) -> Snapshot:
    """Between the pilots, a channel that has no paths holds what its method knows."""
    system, channel = _with_whole_array(result.system), result.channel(device, symbol)
    sent = np.flatnonzero(_energies(result.system, device))
    energies = np.zeros(system.num_subcarriers)
    energies[sent[0] : sent[-1] + 1] = 1.0
    noise = result.noise_variance * energies.sum() / energy(result.system.pilots[device])
    return snapshot_of(system, device, channel, energies, noise * _DENOISED)


def _with_whole_array(system: System) -> System:
    return changed_copy(system, antennas=np.arange(system.num_antennas), combiner=None)


def of_data(data: Data) -> Iterator[tuple[int, Snapshot]]:
    """Its devices, unless it has warnings; or those whose packets it holds."""
    system = data.system
    for row, device in enumerate(data.devices.tolist()):
        if device in data.payloads if data.payloads is not None else not data.warnings:
            channel, energies = data.channel(device), _energies(system, device)
            energies = energies + (0 if data.data_mask is None else data.data_mask[row].sum(axis=0))
            heard = mean_power(channel[:, energies > 0]).mean() * system.received_shape[0]
            noise = heard / 10 ** (data.sinr_db[row] / 10)
            yield device, snapshot_of(system, device, channel, energies, noise)


def of_a_trial(trial: Any) -> Iterator[tuple[int, Snapshot]]:
    """The true channels, on the whole array and band."""
    system = _with_whole_array(trial.system)
    for device in trial.active.tolist():
        channel, energies = trial.channel(device), np.full(system.num_subcarriers, 100.0)
        paths = _waves_of(trial.paths(device), system, 0, trial.front_end.antenna_gains, channel)
        seen = snapshot_of(system, device, channel, energies, trial.noise_variance, paths)
        yield device, seen._replace(is_true=True, missed=_ROUGH * (paths is None))


def _energies(system: System, device: int) -> np.ndarray:
    return np.bincount(system.subcarriers, power(system.pilots[device]), system.num_subcarriers)


def _waves_of(
    paths: Paths | None, system: System, symbol: int, gains: np.ndarray | None, channel: np.ndarray
) -> WaveList | None:
    """The paths behind the antennas' gains; None if those do not add up to the (M, B) channel, as
    under squint or a receiver's filter."""
    if paths is None:
        return None
    phases, sizes = paths.on_antennas(system)
    patterns = (phasors(phases + 2 * np.pi * symbol * paths.doppler) * sizes).T * (
        1 if gains is None else gains
    )
    some = np.arange(0, system.num_subcarriers, system.num_subcarriers // 16 + 1)
    summed = patterns.T @ phasors(-2 * np.pi / system.num_subcarriers * np.outer(paths.delay, some))
    is_alike = energy(summed - channel[:, some]) < 1e-3 * energy(summed)
    return WaveList(patterns, paths.delay) if is_alike else None
