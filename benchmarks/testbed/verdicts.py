"""What comes of a recording or of a slot with data, under default settings.

The scoreboard runs this for two revisions, so the package is imported late, and only its public
names are used.
"""

import time
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

SURE, MANY = 10.0, 0.01  # an |LLR|, and the share of the bits that may be wrong above it


@contextmanager
def warning_codes():
    """A set that holds the codes of the block's warnings once it ends."""
    codes = set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield codes
    codes.update({getattr(each.message, "code", "") for each in caught} - {""})


def burst_verdict(drawn, **options):
    """What is wrong, if anything, and the codes of the warnings.

    A burst is timed rightly if it starts under a window before its first path, and not after it.
    """
    import pymanopt_mras as mras

    system, ofdm = drawn.system, drawn.ofdm
    unit = ofdm.fft_size / system.num_subcarriers
    with warning_codes() as codes:
        bursts, wrong = mras.find_bursts(drawn.samples, system, ofdm, progress=False), ""
        if len(bursts) != len(drawn.bursts):
            wrong = "lost" if len(bursts) < len(drawn.bursts) else "added"
        for burst, (start, devices) in zip(bursts, drawn.bursts, strict=False):
            if wrong:
                break
            # As in `mras receive`, a mistimed burst is estimated too, which may bring a warning.
            found = set(mras.estimate(system, burst.received, **options).active)
            is_timed = -unit / 2 - 1 <= start - burst.start <= system.num_delays * unit
            if not (is_timed and abs(burst.frequency_offset - drawn.offset) < 0.15):
                wrong = "mistimed"
            elif found != set(devices):
                wrong = "wrong devices"
    return wrong, codes


def received_data(drawn):
    """The ``Data`` of each burst of the ``samples``, or of the one ``grid``."""
    import pymanopt_mras as mras

    if drawn.grid is None:
        bursts = mras.find_bursts(drawn.samples, drawn.system, drawn.ofdm, progress=False)
    grids = [x.grid(drawn.length) for x in bursts] if drawn.grid is None else [drawn.grid]
    return [mras.detect_data(mras.estimate(drawn.system, x), x, **drawn.told) for x in grids]


def bit_verdict(drawn):
    """The shares of the bits that are wrong, and wrong at an |LLR| above ``SURE``; and the codes.

    Half of a missed sender's bits are wrong. Bits that nobody sent, or that come in another number,
    are a guess.
    """
    with warning_codes() as codes:
        found = received_data(drawn)
    wrong, sure, missed = 0.0, 0.0, dict(drawn.bits)
    for data in found:
        for device, llr in zip(data.devices.tolist(), data.llr, strict=True):
            if device in missed and len(llr) == len(missed[device]):
                right = (2.0 * missed.pop(device) - 1) * llr
                wrong += np.sum(0.5 - np.sign(right) / 2)
                sure += np.sum(right < -SURE)
            else:
                sure += np.sum(np.abs(llr) > SURE) / 2
    total = sum(map(len, drawn.bits.values()))
    return (wrong + sum(map(len, missed.values())) / 2) / total, sure / total, codes


def score_chain(values):
    """For the scoreboard: the share that is ``wrong``, whether that is ``silent``, and the time.

    ``values`` are a draw's, with the arguments of its system and of its symbols in their place.
    """
    import pymanopt_mras as mras

    drawn, start = SimpleNamespace(**values), time.process_time()
    drawn.system, drawn.ofdm = mras.System(**drawn.system), drawn.ofdm and mras.Ofdm(**drawn.ofdm)
    if "bits" in values:
        wrong, sure, codes = bit_verdict(drawn)
        is_bad = sure > MANY
    else:
        what, codes = burst_verdict(drawn)
        wrong = is_bad = bool(what)
    seconds = time.process_time() - start
    return {"wrong": float(wrong), "silent": bool(is_bad and not codes), "seconds": seconds}
