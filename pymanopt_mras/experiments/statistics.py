"""Summaries of trials, with 95% confidence intervals."""

from typing import Any

import numpy as np
from scipy import stats

from pymanopt_mras._helpers.arrays import decibels
from pymanopt_mras.detection.solution import StopReason
from .trial import MEASURES

_ROC_POINTS = 200
Interval = tuple[float, float, float]  # the estimate, its lower end and its upper end


def summarise(records: list[dict[str, Any]]) -> dict[str, Any]:
    """One method's row of the summary, from the journal's records at one point."""
    outcomes = [record["outcome"] for record in records]
    values = {m: np.array([o[m] for o in outcomes if o[m] is not None]) for m in MEASURES}
    intervals = {m: median_interval(values[m]) for m in ("nmse_db", "seconds") if len(values[m])}
    if len(values["aer"]):
        active = max(len(record["active"]) for record in records)
        miss = intervals["miss_rate"] = rate_interval(values["miss_rate"], active)
        false = rate_interval(values["false_alarm_rate"], records[0]["num_devices"] - active)
        intervals["false_alarm_rate"] = false
        below, above = (np.hypot(miss[i] - miss[0], false[i] - false[0]) for i in (1, 2))
        total = miss[0] + false[0]
        intervals["aer"] = total, float(total - below), float(total + above)
    row: dict[str, Any] = {
        "trials": len(records),
        "failed": sum(bool(o["error"]) for o in outcomes),
    }
    for measure in MEASURES:
        names = (measure, f"{measure}_low", f"{measure}_high")
        row |= dict(zip(names, intervals.get(measure, (None,) * 3), strict=True))
    ratios = 10 ** (values["nmse_db"] / 10)
    return row | {
        "mean_nmse_db": decibels(ratios.mean()) if len(ratios) else None,
        "worst_nmse_db": float(values["nmse_db"].max()) if len(ratios) else None,
        "capped": sum(o.get("stop_reason") == StopReason.MAX_ITERATIONS for o in outcomes),
    }


def summarise_more(records: list[dict[str, Any]], names: list[str]) -> dict[str, Any]:
    """The means of the further measures, such as ``ber``, with Student's intervals."""
    row: dict[str, Any] = {}
    for name in names:
        found = [record["outcome"].get("more", {}).get(name) for record in records]
        values = np.array([value for value in found if value is not None])
        ends: list = [None] * 3
        if count := len(values):
            half = stats.t.ppf(0.975, count - 1) * stats.sem(values) if np.ptp(values) else 0
            ends = (values.mean() + np.array([0, -half, half])).tolist()
            ends = np.clip(ends, 0, 1).tolist() if name in ("ber", "packet_loss") else ends
        row |= dict(zip((name, f"{name}_low", f"{name}_high"), ends, strict=True))
    return row


def median_interval(values: np.ndarray) -> Interval:
    """Between order statistics, which needs no model. Under six values it is their range."""
    low, high = stats.quantile_test(values).confidence_interval()
    low, high = np.nan_to_num(low, nan=values.min()), np.nan_to_num(high, nan=values.max())
    return float(np.median(values)), float(low), float(high)


def rate_interval(rates: np.ndarray, devices: int) -> Interval:
    """The wider of Wilson's interval over all decisions and Student's over the trials.

    The first holds when errors are rare or absent, the second when they come together.
    """
    mean, decisions = float(rates.mean()), devices * len(rates)
    if not decisions:
        return 0.0, 0.0, 0.0
    low, high = stats.binomtest(round(mean * decisions), decisions).proportion_ci(method="wilson")
    if len(rates) > 1:
        half = stats.t.ppf(0.975, len(rates) - 1) * rates.std(ddof=1) / np.sqrt(len(rates))
        low, high = min(low, mean - half), max(high, mean + half)
    return mean, float(max(low, 0)), float(min(high, 1))


def roc_curve(records: list[dict[str, Any]]) -> list[dict[str, float]]:
    """Rates as one threshold falls through the scores of all trials."""
    sent, silent = [], []
    for record in records:
        if (scores := record["outcome"]["scores"]) is not None:
            sent += [scores[device] for device in record["active"]]
            silent += np.delete(scores, record["active"]).tolist()
    if not sent or not silent:
        return []
    # The curve turns only at active devices' scores, and just above them.
    corners = np.unique(sent)
    corners = corners[np.unique(np.linspace(0, len(corners) - 1, _ROC_POINTS).astype(int))]
    ends = [min(sent + silent), np.nextafter(max(sent + silent), np.inf)]
    thresholds = np.unique([*corners, *np.nextafter(corners, np.inf), *ends])[::-1]
    rates = [
        1 - np.searchsorted(np.sort(group), thresholds) / len(group) for group in (silent, sent)
    ]
    return [
        {"threshold": float(t), "false_alarm_rate": float(false), "detection_rate": float(found)}
        for t, false, found in zip(thresholds, *rates, strict=True)
    ]
