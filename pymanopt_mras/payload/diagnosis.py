"""Name the cause when bits cannot be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import phasors, power
from ..checks import Note
from ..signal_model.modulation import MODULATIONS, Constellation, named

_TESTED = 512  # symbols of each device, for the test of its modulation
_BETTER_FIT = 15.0  # nats in all, and
_BETTER_FIT_EACH = 0.03  # nats a symbol, by which another modulation must fit better
_VARIANCE_FACTORS = np.array([1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2, 6])
_SLIP = 0.02  # the chance of a slip in phase that is worth a warning
_MANY_ERRORS = 0.1  # an expected bit error rate that few codes can mend
_HOPELESS = 0.2
_FOREIGN = 0.75  # of the data's gain; a pilot with less does not share the data's channel
_CROWDED = 4.0  # times the variance that a device would have alone


class Evidence(NamedTuple):
    """What detection found on each value, each (B, T, K) unless it says otherwise.

    Attributes:
        gains: The signal-to-noise ratio that each value would have with no other device.
        is_silent: Where the mask has data but nothing was sent.
        slips: (T, K), the chance that a phase is wrong by a turn of the constellation's symmetry.
        pilot_gains: (K,), the gain of the known values over that of the data.
    """

    symbols: np.ndarray
    variances: np.ndarray
    gains: np.ndarray
    is_silent: np.ndarray
    slips: np.ndarray
    pilot_gains: np.ndarray

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Evidence":
        """Arrays to be filled in."""
        arrays = (np.zeros(shape, kind) for kind in (complex, float, float, bool))
        return cls(*arrays, np.zeros(shape[1:]), np.ones(shape[2]))  # type: ignore[call-arg]


def diagnose(
    devices: np.ndarray,
    found: Evidence,
    is_data: np.ndarray,
    points: list[Constellation],
    llrs: Sequence[np.ndarray],
) -> list[str]:
    """One warning for each cause, which names the devices that it concerns."""
    causes: dict[tuple[str, str], list[int]] = {}
    for row, device in enumerate(devices.tolist()):
        own = Evidence(*(each[..., row] for each in found))
        for cause in _causes(own, is_data[..., row], points[row], llrs[row]):
            causes.setdefault(cause, []).append(device)
    return [
        Note(code, f"device(s) {_some(which)}, counting from 0: {text}")
        for (code, text), which in causes.items()
    ]


def _causes(
    found: Evidence, is_data: np.ndarray, points: Constellation, llrs: np.ndarray
) -> list[tuple[str, str]]:
    """The codes and sentences of one device."""
    is_sent, causes = is_data & ~found.is_silent, []
    if not is_data.any():
        return []
    if is_sent.sum() < 0.1 * is_data.sum():
        text = "no data was sent, or it is not where data_mask says; the bits mean nothing"
        return [("no-data", text)]
    if (is_lost := is_sent & (found.gains == 0)).any():
        text = f"nothing was measured on {_lines(is_lost, is_data)}, so the LLRs there are 0"
        causes.append(("unmeasured", text))
    if found.is_silent.any():
        text = f"data_mask covers {_lines(found.is_silent, is_data)}, where nothing was sent"
        causes.append(("empty-mask", f"{text}; the LLRs there are 0"))
    if not (is_read := is_sent & ~is_lost).any():
        return causes
    variances = found.variances[is_read]
    # A wrong modulation leads the search for phases astray, so they are also sought anew.
    readings = found.symbols[is_read], _squared_up(found.symbols * is_read)[is_read]
    if (other := _better_modulation(np.array(readings), variances, points)) is not None:
        text = f"the symbols look like {other}, and not {points.name}, or their phase drifts"
        return [*causes, ("modulation", f"{text}; check modulation, and that rounds is not 0")]
    read = llrs.reshape(-1, points.bits)[is_read.T[is_data.T]]
    errors = np.mean(1 / (1 + np.exp(np.minimum(np.abs(read), 80))))
    if errors > _MANY_ERRORS and np.median(variances * found.gains[is_read]) > _CROWDED:
        text = "the channels are too like other devices' to be separated, so many bits are wrong"
        return [*causes, ("inseparable", f"{text}; more antennas or fewer senders would help")]
    if found.pilot_gains < _FOREIGN:
        text = (
            "the data's channel does not fit the pilot, so the bits may be those of a sender that "
            "was missed, however sure the LLRs are; use longer pilots, or check the pilot's power"
        )
        causes.append(("other-sender", text))
    if np.max(found.slips * is_read.any(axis=0)) > _SLIP:
        text = (
            "the phase could not be followed from symbol to symbol, so whole symbols may be wrong"
        )
        causes.append(("phase-slip", f"{text}; give tracking pilots as known"))
    elif errors > _HOPELESS:
        text = f"over {_HOPELESS:.0%} of the bits are expected to be wrong; the signal is too weak"
        causes.append(("weak-data", f"{text} for {points.name}, or its channel is poorly known"))
    return causes


def _squared_up(symbols: np.ndarray) -> np.ndarray:
    """(B, T) values, with each symbol turned so that its fourth power is negative, as QAM's is."""
    return symbols * phasors(-np.angle(-np.sum(symbols**4, axis=0)) / 4)


def _better_modulation(
    symbols: np.ndarray, variances: np.ndarray, points: Constellation
) -> str | None:
    """A modulation that fits some row of ``symbols`` clearly better than the given one."""
    some = np.linspace(0, len(variances) - 1, min(len(variances), _TESTED)).astype(int)
    symbols, variances = symbols[:, some], variances[some]
    weights, tried = (
        1 / (variances + points.power) ** 2,
        _VARIANCE_FACTORS[:, None, None] * variances,
    )
    heard = np.average(power(symbols[0]), weights=weights)
    heard = max(heard - np.average(variances, weights=weights), heard / 4), heard

    def fit(rival: Constellation) -> float:
        """With the best variance, and at the amplitude that the symbols have."""
        gains = np.where(_VARIANCE_FACTORS < 0.5, heard[1], heard[0])[:, None, None] / rival.power
        nats = rival.log_density(symbols / np.sqrt(gains), tried / gains) - np.log(gains)
        return float(nats.sum(axis=-1).max())

    own = max(fit(points), points.log_density(symbols[0], variances).sum())
    fits = {name: fit(named(name)) for name in MODULATIONS if name != points.name}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best] > own + max(_BETTER_FIT, _BETTER_FIT_EACH * len(some)) else None


def _lines(is_marked: np.ndarray, is_data: np.ndarray) -> str:
    """The symbols and subcarriers that are mostly marked, in words."""
    parts = []
    for axis, name in ((0, "symbol(s)"), (1, "subcarrier(s)")):
        shares = is_marked.sum(axis) / np.maximum(is_data.sum(axis), 1)
        if (lines := np.flatnonzero(shares > 0.9)).size:
            parts.append(f"{name} {_some(lines.tolist())}")
    return " and ".join(parts) or f"{is_marked.sum()} values"


def _some(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:16])) + f" and {len(numbers) - 16} more" * (
        len(numbers) > 16
    )
