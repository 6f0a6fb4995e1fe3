"""Look for faults of the receiver in what a fit leaves, and keep them if the evidence grows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import energy, power
from ..detection.significance import far_path
from ..signal_model.faults import Faults
from ..signal_model.operator import Operator
from .calibration import estimate_gains, gains_from_one_path, is_free, with_gains
from .clusters.fit import ClusterFit
from .fit import Fit
from .interference import coloured_noise
from .starts import Starts, from_clusters

_PASSES = 2  # for each kind of fault; the second starts from a cleaner residual
_LEAST_GAIN = 15.0  # nats that a fault must gain, so that ideal data seldom show one
_AT_FIRST = 0.3  # the share of the loudest direction that another needs in the first pass
_DEAD = 0.25  # of the median antenna's amplitude

AnyFit = Fit | ClusterFit
Start = Callable[[Operator, np.ndarray], Starts | ClusterFit]


def starts_with_faults(ideal: Operator, received: np.ndarray, start: Start) -> Starts | ClusterFit:
    """The best starts for an (R, P) signal, under an operator that holds the faults found."""
    found, cost = _with_coloured_noise(start(ideal, received), start), 0.0
    for _ in range(_PASSES):
        if (gains := _suggested_gains(fit := _best(found), cost)) is None:
            break
        other = _best(tried := start(with_gains(fit.operator, gains), fit.received))
        # One device's channel can be traded for gains, so it must then explain everything.
        trusted = other.explains or (len(other.devices()) > 1 and not fit.explains)
        if is_free(other) or not len(other.devices()) or not trusted:
            break
        price = estimate_gains(other)[2]
        # Gains fitted to noise win up to a nat each. So does each unknown of a free term, once it
        # is given a low rank.
        unranked = fit.unknowns if isinstance(fit, Fit) and is_free(fit) else 0
        needed = _LEAST_GAIN + max(unranked, len(gains))
        if _length(other) + price > _length(fit) + cost - needed:
            break
        found, cost = tried, price
    return found


def _with_coloured_noise(found: Starts | ClusterFit, start: Start) -> Starts | ClusterFit:
    """Loud columns come first, since one of them looks like a loud direction too."""
    ideal, received, cost, passes = _best(found).operator, _best(found).received, 0.0, 0
    while passes <= _PASSES:
        fit = _best(found)
        left, known = fit.operator.restore(_sparse_residual(found)), fit.operator.faults
        faults, price = Faults(), 0.0
        if not passes and known.column_weights is None:
            faults, price = coloured_noise(ideal, left, fit.devices(), least=1.0)
        if faults.column_weights is None:
            # Under an interferer few devices were found, so weaker directions may be theirs.
            faults, price = coloured_noise(
                ideal, left, fit.devices(), least=0.0 if passes else _AT_FIRST
            )
            if faults.whitening is None and (faults.column_weights is None or fit.explains):
                break
            if faults.whitening is not None and far_path(ideal, left, fit.devices()) is not None:
                break
            passes += 1
        operator = Operator(ideal.system, faults=faults)
        other = _best(tried := start(operator, operator.discount(received)))
        gain = _length(fit) + cost - _length(other) - price
        if gain < _LEAST_GAIN * (not cost) or _is_crowd(tried, received):
            break
        found, cost = tried, price
        if passes > 1 and other.explains:
            break
    return found


def _best(found: Starts | ClusterFit) -> AnyFit:
    return found.best() if isinstance(found, Starts) else found


def _sparse_residual(found: Starts | ClusterFit) -> np.ndarray:
    """Enough taps or cells can take up any fault, which then shows only in sparser fits."""
    return found.sparse_residual() if isinstance(found, Starts) else found.residual


def _is_crowd(found: Starts | ClusterFit, received: np.ndarray) -> bool:
    """Whether the devices found are as loud as what was discounted, in its own direction."""
    operator = _best(found).operator
    if (whitening := operator.faults.whitening) is None:
        return False
    along = (np.eye(whitening.shape[1]) - whitening)[operator.space.block_combiners]
    left = operator.restore(_sparse_residual(found))
    return energy(operator.space.apply(along, received - left)) > energy(
        operator.space.apply(along, left)
    )


def _suggested_gains(fit: AnyFit, present_cost: float) -> np.ndarray | None:
    if not len(fit.devices()) or len(fit.operator.system.antennas) < 4:
        return None
    if isinstance(fit, Fit) and is_free(fit):
        return gains_from_one_path(fit)
    gains, gained, cost = estimate_gains(fit)
    return gains if gained - cost + present_cost > _LEAST_GAIN and gained > _LEAST_GAIN else None


def _length(fit: AnyFit) -> float:
    return (fit if isinstance(fit, Fit) else from_clusters(fit)).history[-1]


def hardware_report(fit: AnyFit) -> dict[str, Any]:
    """The fields of ``Result`` that name the faults found."""
    operator, report = fit.operator, dict[str, Any]()
    faults, space, rows = operator.faults, operator.space, operator.system.antennas
    sizes = None
    if faults.gains is not None:
        report["antenna_gains"], sizes = faults.gains, np.abs(faults.gains[rows])
    elif is_free(fit) and space.mixing is None and len(fit.devices()) >= 8:
        sizes = np.linalg.norm(fit.received - fit.residual, axis=1)  # too many to fade together
    if sizes is not None:
        report["dead_antennas"] = np.sort(rows[sizes < _DEAD * np.median(sizes)])
    if faults.column_weights is not None:
        report["noisy_columns"] = operator.columns[faults.column_weights < 1]
    if faults.whitening is not None:
        report["interferer_directions"] = _directions(operator)
    return report


def _directions(operator: Operator) -> np.ndarray:
    """(k, 3) the plane waves that lose most to the whitening, and more than half of their power."""
    space = Operator(operator.system, faults=replace(operator.faults, whitening=None)).space
    grid, whitening = space.search_grid, np.asarray(operator.faults.whitening)
    if not len(grid.places):
        return np.zeros((1, 3))
    atoms = space.search_atoms
    kept = power(atoms @ whitening[space.block_combiners].swapaxes(1, 2)).sum(axis=2).mean(axis=0)
    lost = (power(atoms).sum(axis=2).mean(axis=0) - kept).reshape(len(grid.places), -1).sum(axis=1)
    peaks = (lost >= lost[grid.neighbours].max(axis=1)) & (lost >= min(0.5, lost.max()))
    count = round(np.max([np.count_nonzero(np.linalg.eigvalsh(w) < 0.99) for w in whitening]))
    rows = np.flatnonzero(peaks)[np.argsort(-lost[peaks], kind="stable")[:count]]
    return space.aperture.directions(space.aperture.wrapped(grid.places[rows]))
