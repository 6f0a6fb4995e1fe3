"""Score one capture with whichever copy of the package this process was pointed at.

The scoreboard runs this in workers for two revisions, so it takes and gives plain values only.
"""

import sys
import time
import warnings

import numpy as np

HARMLESS_DB, UNFORESEEN_DB = -25.0, 6.0


def use_package(folder):
    sys.path.insert(0, str(folder))


def hold_out_error(channel, hidden):
    """The share of the hidden columns' power that ``channel(symbol)`` leaves, in dB."""
    left = hidden["received"].astype(complex)
    for symbol in np.unique(hidden["symbols"]).tolist():
        own = hidden["symbols"] == symbol
        left[:, own] -= channel(symbol)[:, hidden["subcarriers"][own]] * hidden["pilots"][0, own]
    return float(20 * np.log10(np.linalg.norm(left) / np.linalg.norm(hidden["received"])))


def is_silently_wrong(scores):
    """No warning, and either a wrong device or a large error far above its forecast."""
    error = scores["nmse"][0]
    is_unforeseen = error > max(HARMLESS_DB, scores.get("forecast", np.inf) + UNFORESEEN_DB)
    return not scores["warned"] and bool(scores["wrong"] or is_unforeseen)


def score(system, received, truth, options):
    """Estimate, and measure the result.

    ``system`` holds the arguments of ``System``. ``truth`` holds each active device's channel under
    each symbol's number, or else a recording's hidden columns under ``"hidden"``.
    """
    import pymanopt_mras as mras

    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
        result = mras.estimate(mras.System(**system), received, **options)
    scores = {"seconds": time.process_time() - start, "warned": bool(result.warnings)}
    scores["faults"] = list(result.faults)
    if "hidden" in truth:
        error = hold_out_error(lambda symbol: result.channel(0, symbol), truth["hidden"])
        return scores | {"nmse": [error], "wrong": len({0} ^ set(result.active)), "bars": []}
    found, nmse, errors = result.active.tolist(), [], {}
    for symbol, channels in truth.items():
        errors[symbol] = {
            n: np.mean(np.abs(result.channel(n, symbol) - channels.get(n, 0)) ** 2) + 1e-40
            for n in {*channels, *found}
        }
        sent = sum(np.mean(np.abs(channel) ** 2) for channel in channels.values())
        nmse.append(float(10 * np.log10(sum(errors[symbol].values()) / sent)) if sent else 0.0)
    forecasts = dict(zip(found, result.error_variance, strict=True))
    bars = [float(10 * np.log10(x / errors[0][n])) for n, x in forecasts.items() if n in truth[0]]
    sent = sum(np.mean(np.abs(channel) ** 2) for channel in truth[0].values())
    scores["forecast"] = (
        float(10 * np.log10(sum(forecasts.values()) / sent)) if sent and found else 0.0
    )
    return scores | {"nmse": nmse, "wrong": len(set(truth[0]) ^ set(found)), "bars": bars}
