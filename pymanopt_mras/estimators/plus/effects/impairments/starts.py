"""First values for responses that a fit's residual does not show.

A large response can keep the devices from being fitted at all. A small one can be mimicked by a
few more rays, most of all on a small array. Each start here takes the row, the fit and the row's
present values, and gives an estimate or None.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import energy, phasors, power
from pymanopt_mras.detection.residual import Residual
from pymanopt_mras.signal_model.receiver import centred_phases
from ...fit import Fit
from ...waves.placing import parabola_top
from ..candidates import RARITY
from ..consensus import AGREED, agreement, despread
from .basis import FittedResponse
from .pieces import FEWEST, NEARBY, Pieces
from .response import Response
from .values import Part, Table, Values

_ROUGH = 0.25  # of the energy; a fit that leaves more may be a blur of the symbols
_BLURRED = 0.3  # of the energy of the strongest taps, which aligning the symbols must gain
_AROUND = np.arange(-32, 33) / 8  # cells round a device's peak, in which an antenna's is sought
_SCALES = (1.0, 1.5, 2.2, 3.2)  # of the agreed delays, since rays have taken up part of them
_SHARPER = 0.15  # the log of the rise of a peak, which undoing a step must bring
_CALIBRATED = 0.4  # the same for undoing the antennas' phases
_FADING = 0.03  # the variance that multipath gives the log of a subcarrier's rms, on many antennas
_ROLLED_OFF = 1.0  # nepers, by which the band's edges must have fallen


def one_symbol(row: Response, fit: Fit, present: Any) -> FittedResponse | None:
    """The phases and delays that align the other symbols with the strongest taps of one."""
    operator, data = fit.operator, fit.received
    if present or energy(fit.residual) < _ROUGH * energy(data):
        return None
    if operator.system.max_frequency_offset or operator.space.block_combiners.any():
        return None
    taps = {} if operator.effects.axes else fit.derived(_strongest_taps)
    if not taps:
        return None
    assert isinstance(row.basis, Values)
    template = sum(taps.values(), np.zeros_like(data))
    basis = replace(row.basis, parts=row.basis.parts & ~Part.GAIN)
    found = basis.estimate(row.matched(fit, taps, data - template), None)
    if found is None or found.explained < _BLURRED * energy(template):
        return None
    # The taps are only a part of the signal, and the rest will be aligned with them.
    share = min(found.explained / energy(template), 0.99)
    return found._replace(explained=share * energy(fit.residual))


def _strongest_taps(fit: Fit) -> dict[int, np.ndarray]:
    """The (R, P) signal of each device's strongest tap, as the first loud symbol shows it."""
    frequency, count = fit.operator.frequency, fit.operator.frequency.num_timely
    own = np.unique(frequency.symbols, return_inverse=True)[1]
    levels = np.bincount(own, power(fit.received).sum(axis=0))
    columns = own == np.argmax(levels > levels.mean() / 2)
    data, devices = fit.received * columns, np.arange(len(frequency.pilots))
    bars = np.full(len(devices), special.gammainccinv(len(data), 0.01 / (len(devices) * count)))
    if fit.terms:  # a device that the fit lacks must match better than the others' signals could
        bars[~np.isin(devices, fit.devices())] = len(data) * np.log(10 * len(devices) * count)
    bars *= energy(data) / len(data) / columns.sum()
    shares = power(frequency.pilots) @ columns + 1e-12
    delays, gains, energies = Residual(fit.operator, data).strongest_taps(devices)
    return {
        n: np.outer(gains[n] / shares[n], frequency.atoms(n, delays[n]))
        for n in np.flatnonzero(energies / shares > bars).tolist()
    }


def agreed_gains(row: Response, fit: Fit, present: Table | None) -> FittedResponse | None:
    """The gains by which all devices' strongest taps differ from plane waves."""
    space, system, devices = fit.operator.space, fit.operator.system, fit.derived(despread)
    is_curved = any(axis.on_rows for axis in fit.operator.atoms.further)
    if len(devices) < 2 or system.combiner is not None or space.squint or is_curved:
        return None
    table = present or Table.ideal(fit.operator, row.by)
    gains = table.gains[system.antennas, 0]
    if space.obstacle_to_search or np.abs(gains).min() < 0.25:  # a dead antenna shows no tap
        return None
    taps = np.array([own.sum(axis=1) for own in devices], dtype=complex) / gains
    bare = space if space.mixing is None and space.gains is None else space.behind(None, None)

    def beams(taps: np.ndarray) -> np.ndarray:
        return power(bare.beams(taps.T)).reshape(-1, space.num_labels, len(taps)).sum(axis=1)

    # With phases that are far off, one device's tap is taken for a plane wave from broadside.
    phases, peaks = phasors(np.angle(taps)), (own := beams(taps)).max(axis=0) + 1e-30
    rises = np.array([np.log(beams(taps * x.conj()).max(axis=0) / peaks + 1e-30) for x in phases])
    rises = (rises.sum(axis=1) - rises.diagonal()) / (len(taps) - 1)
    fitted, cost = energy(fit.received - fit.residual), 3.0 * len(gains)
    values = Table(table.gains.copy(), table.delays)
    if rises.max() > _CALIBRATED:
        values.gains[system.antennas, 0] *= phases[rises.argmax()]
        return FittedResponse(values, cost, absorbed=fitted)
    if not fit.settled or not fit.has_directions:
        return None
    labels, rates = space.labels[system.antennas], space.aperture.phases[system.antennas]
    members = labels[:, None] == np.unique(labels)
    rates = rates - (mean := members / members.sum(axis=0) @ members.T) @ rates
    places = space.search_grid.places[own.argmax(axis=0)]
    for _ in range(3):  # Gauss-Newton steps on each tap's direction
        ratios = taps * phasors(-places @ rates.T)
        ratios = ratios / (ratios @ mean + 1e-30)
        places = places + np.clip(ratios.imag @ np.linalg.pinv(rates).T, -0.25, 0.25)
    errors = ratios[np.var(ratios, axis=1) < 1] - 1
    if not len(errors) or agreement(errors, 2 * len(rates) - 3) < AGREED:
        return None
    agreed = 1 + np.median(errors.real, axis=0) + 1j * np.median(errors.imag, axis=0)
    if (absorbed := fitted * np.var(agreed)) < 10 * (RARITY + cost) * fit.noise:
        return None
    values.gains[system.antennas, 0] *= agreed
    return FittedResponse(values, cost, absorbed=absorbed / 10)


def agreed_delays(row: Response, fit: Fit, present: Table | None) -> FittedResponse | None:
    """The delays at which all devices' strongest peaks lie on each antenna, if they agree."""
    operator, frequency, devices = fit.operator, fit.operator.frequency, fit.derived(despread)
    if len(devices) < 2 or operator.space.squint:
        return None
    slopes = centred_phases(operator.system, frequency.subcarriers)
    waves = phasors(-np.outer(slopes, frequency.cell * _AROUND), np.complex64)
    seen, rows = [], np.arange(len(fit.residual))
    for own in devices:
        heights = np.abs(own @ waves)
        peaks = np.clip(heights.argmax(axis=1), 1, len(_AROUND) - 2)
        rest = parabola_top(*(heights[rows, peaks + step] for step in (-1, 0, 1))).clip(-1, 1)
        delays = frequency.cell * (_AROUND[peaks] + rest / 8)
        seen.append(delays - np.median(delays))
    # Ranks are not misled by an antenna on which another path has the peak.
    ranks = np.argsort(np.argsort(seen, axis=1), axis=1) - (len(rows) - 1) / 2
    delays = np.median(seen, axis=0)
    scatter = np.median(np.abs(seen - delays)) + 1e-3
    votes = np.abs(np.sum(np.sign(seen) * (np.abs(seen) > 10 * scatter), axis=0)).max()
    is_agreed = agreement(ranks, len(rows) - 1) > AGREED and delays.std() > scatter
    if not is_agreed and votes <= max(0.7 * len(seen), 2):
        # The residual may show them, though too small, since rays have taken up a part.
        partly = (
            None
            if present
            else row.basis.estimate(row.matched(fit, fit.signals(), fit.residual), None)
        )
        if partly is None:
            return None
        delays = partly.values.delays[operator.system.antennas, 0]
    delays, pivot = _sharpest(fit, slopes, delays - delays.mean())
    values = Table(*(x.copy() for x in present or Table.ideal(operator, row.by)))
    values.delays[operator.system.antennas, 0] += delays
    values.gains[operator.system.antennas, 0] *= phasors(pivot * delays)
    moved = slopes.var() * np.minimum(delays**2, 0.3).mean()
    return FittedResponse(
        values, 3.0 * len(rows), absorbed=moved * energy(fit.received - fit.residual)
    )


def _sharpest(fit: Fit, slopes: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, float]:
    """The multiple of (R,) delays that makes the devices most like single paths; and the radians
    that each sample adds at the band's centre, since a delay may pivot about subcarrier 0."""
    operator, space = fit.operator, fit.operator.space
    if space.obstacle_to_search:
        return delays, 0.0
    pivots = 0.0, -float(centred_phases(operator.system, np.zeros(1))[0])
    choices = [(scale * delays, pivot) for pivot in pivots for scale in _SCALES]
    undone = np.array([phasors(-np.outer(x, slopes + pivot), np.complex64) for x, pivot in choices])
    waves = phasors(-np.outer(slopes, operator.frequency.cell * _AROUND[28:37] / 2), np.complex64)
    axes, misfits = space.search_grid.places.shape[1], np.zeros(len(choices))
    near = (np.indices((9,) * axes).reshape(axes, -1).T - 4) / 10
    for own in fit.derived(despread):
        taps = (own * undone) @ waves
        beams = power(space.beams(taps[:, :, 4].T)).max(axis=1)
        atoms = space.atoms(space.search_grid.places[beams.argmax() // space.num_labels] + near)
        heights = power(space.normalised(atoms)[0][0].conj() @ taps)
        heights = heights.reshape(len(choices), len(near), -1, 9).sum(axis=2).max(axis=(1, 2))
        misfits += np.log(np.maximum(1 - heights / (len(slopes) * energy(own)), 1e-4))
    return choices[misfits.argmin()]


def sharper_step(row: Response, fit: Fit, present: Any) -> FittedResponse | None:
    """A step in phase so large that undoing it raises nearly every device's strongest peak."""
    frequency, devices = fit.operator.frequency, fit.derived(despread)
    if present or len(devices) < 2 or fit.operator.space.block_combiners.any():
        return None
    own = np.unique(frequency.subcarriers, return_inverse=True)[1]
    order, edges = np.argsort(own, kind="stable"), np.linspace(0, own.max() + 1, FEWEST * 8)
    edges = np.unique(edges.astype(int))[1:-1]
    waves = phasors(
        np.outer(-0.75 * frequency.cell * NEARBY, frequency.phases[order]), np.complex64
    )
    beams = np.array([x.sum(axis=1).conj() @ x / (energy(x) + 1e-30) for x in devices])
    sums = np.cumsum(beams[:, None, order] * waves, axis=2)
    below = sums[..., np.searchsorted(own[order], edges) - 1]
    above, turns = sums[..., -1:] - below, np.pi / 4 * np.arange(2, 7)
    peaks = power(below[..., None] + above[..., None] * phasors(-turns, np.complex64)).max(axis=1)
    rises = np.log((peaks + 1e-30) / (power(sums[..., -1]).max(axis=1)[:, None, None] + 1e-30))
    edge, turn = np.unravel_index(rises.sum(axis=0).argmax(), rises.shape[1:])
    if np.quantile(rises[:, edge, turn], 0.2) < _SHARPER * (1 + 2 / len(beams)):
        return None
    absorbed = energy(fit.received - fit.residual) / 3
    return FittedResponse({int(edges[edge]): complex(0, turns[turn])}, RARITY, absorbed=absorbed)


def bare_power(row: Response, fit: Fit, present: Any) -> FittedResponse | None:
    """The received power on each subcarrier, if it falls steeply towards both edges of the band."""
    assert isinstance(row.basis, Pieces)
    used, own = np.unique(fit.operator.frequency.subcarriers, return_inverse=True)
    counts = np.bincount(own)
    logs = np.log(np.bincount(own, power(fit.received).mean(axis=0)) / counts + 1e-30) / 2
    if present or logs[[0, -1]].max() > np.median(logs) - _ROLLED_OFF:
        return None
    scatter = max(np.median(np.diff(logs) ** 2) * 2.2, _FADING)
    found = row.basis.fitted(
        used, logs, np.full(len(used), 1 / scatter), np.ones((len(used), 1)), {}
    )
    if found is None:
        return None
    values = {knot: value.real + 0j for knot, value in found.values.items()}
    return FittedResponse(values, found.cost, absorbed=energy(fit.residual) / 10)
