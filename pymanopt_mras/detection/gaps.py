"""Find subcarriers on which a pilot was expected and nothing was sent.

A fit can hide such a gap as distortion, or as a filter's edge. The channels then shrink, or belong
to other devices: a Zadoff-Chu pilot that is cut out one subcarrier off is nearly another pilot.
"""

from dataclasses import replace

import numpy as np

from ..arrays import power
from ..checks import Note
from ..result import Result
from ..signal_model.operator import Operator
from ..solution import StopReason

_SURE = 20.0  # nats, by which silence must explain a run of subcarriers better than the fit does
_EACH = 6.0  # nats for each of them, since a faint device's channel may be wrong over a run
_EMPTY, _FULL = 0.3, 0.6  # the share of the fitted signal in a gap, and beside it


def gap_notes(result: Result, operator: Operator, received: np.ndarray) -> list[str]:
    """A sentence on the clearest gap in all the pilots together, or else in one device's."""
    if not len(result.active) or len(np.unique(operator.frequency.subcarriers)) < 8:
        return []
    system, scale = result.system, np.abs(received).max()

    def prepared(signal: np.ndarray) -> np.ndarray:
        return (
            operator.prepare(signal)
            / scale
            * (1 if operator.missing is None else ~operator.missing)
        )

    receiver = replace(result.receiver, band_response=None, subcarrier_gains=None)
    unfiltered = prepared(replace(result, receiver=receiver).fitted_signal())
    if gap := _gap(operator, unfiltered, prepared(received) - unfiltered):
        text = (
            f"received holds only noise on {gap}, counting from 0, where pilots are expected. If "
            "that is the band's edge, the pilots may have been cut out beside where they were sent, "
            "and the devices may then be wrong; check subcarriers and the frequency offset, or "
            "mask those values"
        )
        return [Note("empty-subcarriers", text)]
    if not result.faults and result.stop_reason is not StopReason.STALLED:
        return []
    left = prepared(received - result.fitted_signal())
    for device in result.active.tolist():
        own = prepared(system._observe(result._on_columns(device) * system.pilots[device]))
        if gap := _gap(operator, own, left):
            text = (
                f"the device in row {device} of pilots seems to send nothing on {gap}, counting "
                "both from 0, so its channel is too weak; set its pilot to zero there"
            )
            return [Note("empty-subcarriers", text)]
    return []


def _gap(operator: Operator, fitted: np.ndarray, left: np.ndarray) -> str:
    """The run of subcarriers that lacks an (R, P) fitted signal, in words; empty if none does."""
    subcarriers, own = np.unique(operator.frequency.subcarriers, return_inverse=True)
    sizes = np.sqrt(np.bincount(own, power(fitted).sum(axis=0)))
    matches = np.zeros(len(sizes), complex)
    np.add.at(matches, own, np.vecdot(fitted.T, left.T))
    if (is_sent := sizes > 0).sum() < 8:
        return ""
    subcarriers, sizes = subcarriers[is_sent], sizes[is_sent]
    misses = matches[is_sent] / sizes
    heard, noise = sizes + misses, np.median(power(misses)) / np.log(2) + 1e-30
    # What is far from both the fit and silence is a spur, and counts for neither.
    totals = np.r_[0, np.cumsum((power(misses) - power(heard)) / (noise + power(heard) / 3))]
    stop = int(np.argmax(totals - np.minimum.accumulate(totals)))
    start = int(np.argmin(totals[: stop + 1]))
    if totals[stop] - totals[start] < max(_SURE, _EACH * (stop - start)):
        return ""

    def share(run: np.ndarray) -> float:
        return float(abs(heard[run] @ sizes[run]) / (sizes[run] @ sizes[run] + 1e-300))

    beside = np.intersect1d([start - 2, start - 1, stop, stop + 1], np.arange(len(sizes)))
    if share(np.arange(start, stop)) > _EMPTY or share(beside) < _FULL:
        return ""
    first, last = subcarriers[[start, stop - 1]]
    return f"subcarrier {first}" if first == last else f"subcarriers {first} to {last}"
