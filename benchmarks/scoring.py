"""Score one capture with whichever copy of the package this process was pointed at.

The scoreboard runs this in workers for two revisions, so it takes and gives plain values only.
"""

import sys
import time
import warnings

import numpy as np

FAULT_FIELDS = ("antenna_gains", "dead_antennas", "noisy_columns", "interferer_directions")


def use_package(folder):
    sys.path.insert(0, str(folder))


def reports_a_fault(result):
    values = (getattr(result, name, None) for name in FAULT_FIELDS)
    return bool(getattr(result, "faults", ())) or any(
        value is not None and len(value) for value in values
    )


def score(system, received, truth, options):
    """``system`` holds the arguments of ``System``, and ``truth`` each active device's channel."""
    import pymanopt_mras as mras

    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
        result = mras.estimate(mras.System(**system), received, **options)
    seconds, found = time.process_time() - start, result.active.tolist()
    errors = {
        device: np.mean(np.abs(result.channel(device) - truth.get(device, 0)) ** 2)
        for device in {*truth, *found}
    }
    sent = sum(np.mean(np.abs(channel) ** 2) for channel in truth.values())
    forecasts = getattr(result, "error_variance", None)
    forecasts = {} if forecasts is None else dict(zip(found, forecasts, strict=True))
    return {
        "nmse": float(10 * np.log10(sum(errors.values()) / sent)) if truth else 0.0,
        "wrong": len(set(truth) ^ set(found)),
        "warned": bool(result.warnings),
        "fault": reports_a_fault(result),
        "bars": [float(10 * np.log10(forecasts[n] / errors[n])) for n in forecasts if n in truth],
        "seconds": seconds,
    }
