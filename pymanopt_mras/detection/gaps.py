"""Find subcarriers on which a pilot was expected and nothing was sent.

A fit can hide such a gap as distortion, or as a filter's edge. The channels then shrink, or belong
to other devices: a Zadoff-Chu pilot that is cut out one subcarrier off is nearly another pilot.
"""

from dataclasses import replace

import numpy as np

from pymanopt_mras._helpers.arrays import power
from pymanopt_mras.errors import Note
from pymanopt_mras.signal_model.operator import Operator
from .residual import Residual
from .result import Result, fitted_and_powers
from .solution import StopReason
from .thresholds import SURE

_PLAIN = 20.0  # nats, by which silence must explain a run of subcarriers better than the fit does
_EMPTY, _FULL = 0.3, 0.6  # the share of the fitted signal in a gap, and beside it


def gap_notes(result: Result, operator: Operator, received: np.ndarray) -> list[str]:
    """A sentence on the clearest gap in all the pilots together, or else in one device's."""
    if not len(result.active) or len(np.unique(operator.frequency.subcarriers)) < 8:
        return []
    scale, measured = np.abs(received).max(), 1 if operator.missing is None else ~operator.missing

    def prepared(signal: np.ndarray) -> np.ndarray:
        return operator.prepare(signal) / scale * measured

    receiver = replace(result.receiver, band_response=None, subcarrier_gains=None)
    unfiltered = prepared(replace(result, receiver=receiver).fitted_signal())
    if gap := _gap(Residual(operator, prepared(received) - unfiltered), unfiltered):
        text = (
            f"received holds only noise on {gap}, counting from 0, where pilots are expected. If "
            "that is the band's edge, the pilots may have been cut out beside where they were "
            "sent, and the devices may then be wrong; check subcarriers and the frequency offset, "
            "or mask those values"
        )
        return [Note("empty-subcarriers", text)]
    if not result.faults and result.stop_reason is not StopReason.STALLED:
        return []
    left = Residual(operator, prepared(received - result.fitted_signal()))
    for device in result.active.tolist():
        if gap := _gap(left, prepared(fitted_and_powers(result, [device])[0])):
            text = (
                f"the device in row {device} of pilots seems to send nothing on {gap}, counting "
                "both from 0, so its channel is too weak; set its pilot to zero there"
            )
            return [Note("empty-subcarriers", text)]
    return []


def _gap(left: Residual, fitted: np.ndarray) -> str:
    """The run of subcarriers that lacks an (R, P) fitted signal, in words; empty if none does."""
    subcarriers, sizes = left.labels("subcarrier"), left.split("subcarrier", power(fitted)) ** 0.5
    matches = left.split("subcarrier", fitted.conj() * left.values)
    if (is_sent := sizes > 0).sum() < 8:
        return ""
    subcarriers, sizes = subcarriers[is_sent], sizes[is_sent]
    misses = matches[is_sent] / sizes
    heard, noise = sizes + misses, np.median(power(misses)) / np.log(2) + 1e-30
    # What is far from both the fit and silence is a spur, and counts for neither.
    totals = np.r_[0, np.cumsum((power(misses) - power(heard)) / (noise + power(heard) / 3))]
    stop = int(np.argmax(totals - np.minimum.accumulate(totals)))
    start = int(np.argmin(totals[: stop + 1]))
    # Each subcarrier must count too, since a faint device's channel may be wrong over a long run.
    if totals[stop] - totals[start] < max(_PLAIN, SURE * (stop - start)):
        return ""

    def share(run: np.ndarray) -> float:
        return float(abs(heard[run] @ sizes[run]) / (sizes[run] @ sizes[run] + 1e-300))

    beside = np.intersect1d([start - 2, start - 1, stop, stop + 1], np.arange(len(sizes)))
    if share(np.arange(start, stop)) > _EMPTY or share(beside) < _FULL:
        return ""
    first, last = subcarriers[[start, stop - 1]]
    return f"subcarrier {first}" if first == last else f"subcarriers {first} to {last}"
