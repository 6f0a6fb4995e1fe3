"""Each device's LLRs. Where its bits cannot be trusted, they fall and a warning names the cause."""

from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import evenly, phasors, power
from pymanopt_mras.errors import Code, Note
from pymanopt_mras.signal_model.modulation import MODULATIONS, Constellation, named
from pymanopt_mras.signal_model.spreading import Spreading

_SCREENED, _TESTED = 64, 512  # symbols of each device, for a first and a full test of its format
_BETTER_FIT = 15.0  # nats in all, and
_BETTER_FIT_EACH = 0.03  # nats a symbol, by which another modulation must fit better
_VARIANCE_FACTORS = np.array([1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2, 6])
_SLIP = 0.02  # the chance of a slip in phase that is worth a warning
_MANY_ERRORS = 0.1  # an expected bit error rate that few codes can mend
_HOPELESS = 0.2
_FOREIGN = 0.1  # of the equalised pilots, which may be something else than was sent
_TURNED = np.radians(25)  # between the pilots and the data, from which a label is in doubt
_MEANINGLESS = 0.95  # as a chance of a slip; not 1, so that the bits keep their signs
_CROWDED = 4.0  # times the variance that a device would have alone


class Observations(NamedTuple):
    """What detection found on each value, each (B, T, K) unless it says otherwise.

    Attributes:
        gains: The signal-to-noise ratio that each value would have with no other device.
        is_silent: Where the mask has data but nothing was sent.
        slips: (T, K), the chance that a symbol's points are turned or moved.
        data_gains: (T, K). This and the next two are an ``Agreement``'s.
        is_misled: (T, K), whether the known values were not what was sent.
    """

    symbols: np.ndarray
    variances: np.ndarray
    gains: np.ndarray
    is_silent: np.ndarray
    slips: np.ndarray
    data_gains: np.ndarray
    angles: np.ndarray
    foreign: np.ndarray
    is_misled: np.ndarray

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Observations":
        """Arrays to be filled in."""
        values = [np.zeros(shape, kind) for kind in (complex, float, float, bool)]
        slips, gains, angles, foreign = (np.full(shape[1:], x) for x in (0.0, 1.0, 0.0, 0.0))
        return cls._make([*values, slips, gains, angles, foreign, np.zeros(shape[1:], bool)])


class Row(NamedTuple):
    """One device's values, in the order of the mask."""

    symbols: np.ndarray
    variances: np.ndarray
    llrs: np.ndarray


class _Cause(NamedTuple):
    """A warning, and the chance that it makes a symbol's bits a mere guess."""

    code: Code
    text: str
    doubt: float = 0.0


def diagnose(
    devices: np.ndarray,
    found: Observations,
    is_data: np.ndarray,
    points: list[Constellation],
    is_spread: bool,
    may_fall: bool,
) -> tuple[list[Row], list[str]]:
    """Each device's row, and one warning for each cause, which names the devices concerned."""
    rows, named_devices = [], dict[tuple[Code, str], list[int]]()
    for row, device in enumerate(devices.tolist()):
        own, mask = Observations(*(each[..., row] for each in found)), is_data[..., row]
        symbols, variances = own.symbols.T[mask.T], own.variances.T[mask.T]
        llrs = points[row].llrs(symbols, variances) * ~own.is_silent.T[mask.T, None]
        causes = _causes(
            own._replace(is_silent=own.is_silent & mask), mask, points[row], llrs, is_spread
        )
        for code, text, _ in causes:
            named_devices.setdefault((code, text), []).append(device)
        doubts = own.slips + may_fall * sum(cause.doubt for cause in causes)
        rows.append(Row(symbols, variances, _capped(llrs, doubts[np.nonzero(mask.T)[0]]).ravel()))
    return rows, [
        Note(code, f"device(s) {_some(which)}, counting from 0: {text}")
        for (code, text), which in named_devices.items()
    ]


def _capped(llrs: np.ndarray, doubts: np.ndarray) -> np.ndarray:
    """Half of a guess is wrong, so no bit can be surer than a guess is unlikely."""
    wrong = np.minimum(doubts, _MEANINGLESS)[:, None] / 2
    with np.errstate(divide="ignore"):
        most = np.where(wrong > 1e-9, np.log((1 - wrong) / wrong), np.inf)
    return np.clip(llrs, -most, most)


def _causes(
    found: Observations,
    is_data: np.ndarray,
    points: Constellation,
    llrs: np.ndarray,
    is_spread: bool,
) -> list[_Cause]:
    """Those of one device."""
    is_sent, causes = is_data & ~found.is_silent, []
    if not is_data.any():
        return []
    if is_sent.sum() < 0.1 * is_data.sum():
        text = "no data was sent, or it is not where data_mask says; the bits mean nothing"
        return [_Cause("no-data", text, 1)]
    if (is_lost := is_sent & (found.gains == 0)).any():
        text = f"nothing was measured on {_lines(is_lost, is_data)}, so the LLRs there are 0"
        causes.append(_Cause("unmeasured", text))
    if found.is_silent.any():
        text = f"data_mask covers {_lines(found.is_silent, is_data)}, where nothing was sent"
        causes.append(_Cause("empty-mask", f"{text}; the LLRs there are 0"))
    if not (is_read := is_sent & ~is_lost).any():
        return causes
    if cause := _other_format(found, is_data, is_read, points, is_spread):
        return [*causes, cause]
    if found.is_misled.any():
        text = (
            "the values in known are not those that were sent, as when tracking pilots lack a sign "
            "that changes from symbol to symbol; give them as they were sent"
        )
        causes.append(_Cause("wrong-known", text))
    if (foreign := found.foreign.max()) > _FOREIGN:
        text = (
            "the data's channel does not fit the pilot, so the bits may be those of a sender that "
            "was missed; use longer pilots, or check the pilot and its power"
        )
        causes.append(_Cause("other-sender", text, 2 * foreign))
    errors = np.mean(1 / (1 + np.exp(np.minimum(np.abs(llrs[is_read.T[is_data.T]]), 80))))
    if errors > _MANY_ERRORS and np.median((found.variances * found.gains)[is_read]) > _CROWDED:
        text = "the channels are too like other devices' to be separated, so many bits are wrong"
        return [
            *causes,
            _Cause("inseparable", f"{text}; more antennas or fewer senders would help"),
        ]
    if (angle := np.abs(found.angles).max()) > _TURNED:
        text = (
            f"the points are turned by about {5 * round(np.degrees(angle) / 5)} degrees against "
            "the pilots, so their labels are in doubt. NR's BPSK lies on the diagonal and its QAM "
            "off the axes; for others, give their points as modulation, as [-1, 1] for Wi-Fi's BPSK"
        )
        causes.append(_Cause("rotated", text, 0.5))
    elif np.max(found.slips * is_read.any(axis=0)) > _SLIP and not found.is_misled.any():
        text = (
            "the phase or the timing could not be followed from symbol to symbol, so whole "
            "symbols may be wrong; give tracking pilots as known"
        )
        causes.append(_Cause("phase-slip", text))
    elif errors > _HOPELESS:
        text = f"over {_HOPELESS:.0%} of the bits are expected to be wrong; the signal is too weak"
        causes.append(
            _Cause("weak-data", f"{text} for {points.name}, or its channel is poorly known")
        )
    return causes


def _other_format(
    found: Observations,
    is_data: np.ndarray,
    is_read: np.ndarray,
    points: Constellation,
    is_spread: bool,
) -> _Cause | None:
    """Whether another modulation fits clearly better, or the same with or without a DFT."""
    spreading, weights = Spreading(is_data), points.power / (points.power + found.variances)
    transform, gains = (
        spreading.spread if is_spread else spreading.despread,
        spreading.mean(weights),
    )
    as_told = _readings(found.symbols, found.variances, is_read)
    transformed = _readings(
        transform(weights * found.symbols) / gains,
        spreading.mean(weights * found.variances) / gains,
        is_read,
    )
    rivals = {name: (as_told, named(name)) for name in MODULATIONS if name != points.name}
    rivals["dft-spread"] = transformed, points

    def leads(count: int) -> dict[str, float]:
        some = evenly(int(is_read.sum()), count)
        own = _fit(as_told[0][:, some], as_told[1][some], points, is_told=True)
        return {
            name: _fit(symbols[:, some], variances[some], rival) - own
            for name, ((symbols, variances), rival) in rivals.items()
        }

    rivals = {name: rivals[name] for name, nats in leads(_SCREENED).items() if nats > -1}
    nats = leads(_TESTED) if rivals else {}
    best = max(nats, key=nats.__getitem__, default="")
    if not best or nats[best] <= max(_BETTER_FIT, _BETTER_FIT_EACH * min(is_read.sum(), _TESTED)):
        return None
    if best == "dft-spread":
        text = (
            f"the data {'does not look' if is_spread else 'looks'} DFT-spread, as in LTE's uplink"
        )
        return _Cause("dft-spread", f"{text}; give dft_spread={not is_spread}", 1)
    text = f"the symbols look like {best}, and not {points.name}, or their phase drifts"
    return _Cause("modulation", f"{text}; check modulation, and that rounds is not 0", 1)


def _readings(
    symbols: np.ndarray, variances: np.ndarray, is_read: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A wrong format leads the search for phases astray, so a second row has them sought anew."""
    return np.array([symbols[is_read], _squared_up(symbols * is_read)[is_read]]), variances[is_read]


def _squared_up(symbols: np.ndarray) -> np.ndarray:
    """(B, T) values, with each symbol turned so that its fourth power is negative, as QAM's is."""
    return symbols * phasors(-np.angle(-np.sum((symbols * symbols) ** 2, axis=0)) / 4)


def _fit(
    symbols: np.ndarray, variances: np.ndarray, points: Constellation, *, is_told: bool = False
) -> float:
    """The nats by which some points beat a Gaussian on the best row of ``symbols``.

    Each has its best variance, and the amplitude that is heard or, if it ``is_told``, its own.
    """
    weights = 1 / (variances + points.power) ** 2
    heard = np.average(power(symbols[0]), weights=weights) + 1e-30
    signal = max(heard - np.average(variances, weights=weights), heard / 4)
    gains = np.where(_VARIANCE_FACTORS < 0.5, heard, signal)[:, None, None] / points.power
    tried = _VARIANCE_FACTORS[:, None, None] * variances
    nats = points.log_density(symbols / np.sqrt(gains), tried / gains) - np.log(gains)
    told = points.log_density(symbols[0], variances).sum() if is_told else -np.inf
    spreads = gains * points.power + tried
    gaussian = np.sum(-power(symbols[0]) / spreads - np.log(np.pi * spreads), axis=-1).max()
    return float(max(nats.sum(axis=-1).max(), told) - gaussian)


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
