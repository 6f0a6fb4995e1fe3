"""The accuracy tables: ``python benchmarks/accuracy.py [TABLE...] [--channels FILE...]``.

Each row is a sweep kept under ``results/accuracy``, so an interrupted run resumes. Defaults were
tuned on seeds below 100; these tables draw from ``default_rng([2026, trial])``.
"""

import argparse
import hashlib
import warnings
from pathlib import Path

import joblib
import numpy as np

import pymanopt_mras as mras
from pymanopt_mras.experiments import Experiment, sweep

SEED = 2026
BASELINES = ["amp", "fista", "omp", "convex"]


def run(methods, setting, trials, **scenario):
    """Each method's per-trial NMSE and AER."""
    name = hashlib.sha256(repr((methods, setting, trials, scenario)).encode()).hexdigest()[:12]
    experiment = Experiment(
        methods=methods, setting=setting, scenario=scenario, trials=trials, seed=SEED
    )
    rows = sweep(experiment, Path("results/accuracy", name), progress=False).trials
    if errors := [row["error"] for row in rows if row["error"]]:
        raise RuntimeError(errors[0])
    return {
        method: np.array([[r["nmse_db"], r["aer"]] for r in rows if r["method"] == method], float).T
        for method in dict.fromkeys(row["method"] for row in rows)
    }


def line(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    line(*cells)
    print("|" + "---|" * len(cells))


def cell(nmse, aer):
    return f"{np.median(nmse):.1f}" + (f" ({aer.mean():.3f})" if aer.any() else "")


def compare(label, methods, setting, trials=20, **scenario):
    line(label, *(cell(*both) for both in run(methods, setting, trials, **scenario).values()))


def all_methods(files):
    header("setting", *mras.METHODS)
    for setting in ("standard", "crowded", "medium", "short", "minimal"):
        compare(f"`{setting}`", list(mras.METHODS), setting)
    ranked = [{"method": m, "rank": 4} if m.endswith("-mras") else m for m in mras.METHODS]
    for file in files:
        compare(Path(file).stem, ranked, "traced", channel=file)
        compare("... with M1 = 2M", ranked, "traced", 10, channel=file, num_angles=128)


def random_size(rng):
    """Any size with at least ten measurements for each of the oracle's unknowns."""
    while True:
        antennas, devices = int(rng.choice([16, 32, 48, 64, 128])), int(rng.integers(8, 81))
        size = {
            "spread": int(rng.integers(3, 13)),
            "num_clusters": int(rng.integers(1, 5)),
            "num_devices": devices,
            "num_active": int(rng.integers(1, devices // 2 + 1)),
            "num_antennas": antennas,
            "num_sampled_antennas": min(
                int(rng.integers(antennas // 4, 3 * antennas // 2)), antennas
            ),
            "num_delays": int(rng.choice([16, 32, 48, 64, 96])),
            "pilot_length": int(np.exp(rng.uniform(np.log(20), np.log(400)))),
            "num_subcarriers": int(rng.choice([512, 1024, 2048])),
        }
        unknowns = size["num_active"] * size["num_clusters"] * (2 * size["spread"] - 1)
        if size["num_sampled_antennas"] * size["pilot_length"] >= 10 * unknowns:
            return mras.Scenario(**size)


def random_trial(number):
    rng = np.random.default_rng([SEED, number])
    trial = mras.simulate(random_size(rng), rng)
    with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
        result = mras.estimate(trial.system, trial.received)
    return (
        mras.nmse(trial, result),
        mras.oracle_bound(trial),
        mras.activity_errors(trial, result).aer,
    )


def oracle_gap(files):
    def gap(label, nmse, bound, aer):
        figures = np.median(nmse), np.median(bound), *np.quantile(nmse - bound, [0.5, 0.9])
        line(label, *(f"{figure:.1f}" for figure in figures), f"{aer.mean():.4f}")

    header("case", "NMSE", "bound", "median gap", "90% gap", "AER")
    cases = [(f"`{s}`", s, {}) for s in ("standard", "crowded", "medium", "short", "minimal")]
    cases.append(("`standard`, powers over 40 dB", "standard", {"power_spread_db": 40}))
    for label, setting, scenario in cases:
        both = run(["mras-plus", "oracle"], setting, 50, **scenario)
        gap(label, both["mras-plus"][0], both["oracle"][0], both["mras-plus"][1])
    trials = joblib.Parallel(-1)(joblib.delayed(random_trial)(number) for number in range(200))
    gap("200 random sizes", *np.transpose(trials))


def false_alarms(files):
    rates, scenario = (0.1, 0.01, 0.001, 1e-6), mras.setting("medium", num_active=0)
    trials = [mras.simulate(scenario, np.random.default_rng([SEED, t])) for t in range(1000)]
    header("rate asked for", *rates)
    found = [
        np.mean(
            [len(mras.estimate(t.system, t.received, false_alarm_rate=rate).active) for t in trials]
        )
        for rate in rates
    ]
    line("rate measured", *(f"{count / scenario.num_devices:.2g}" for count in found))


def robustness(files):
    methods = ["mras-plus", *BASELINES]
    header("`medium` with", *methods)
    for snr in (-10, 0, 20, 40):
        compare(f"{snr} dB SNR", methods, "medium", snr_db=snr)
    compare("no noise", methods, "medium", snr_db=np.inf)
    for channel in ("clustered", "scattered", "off-grid"):
        compare(f"the {channel} channel", methods, "medium", channel=channel)
    for snr in (-10, 0):
        compare(f"clustered, {snr} dB SNR", methods, "medium", channel="clustered", snr_db=snr)
    compare("256 antennas", methods, "medium", 10, num_antennas=256)


def real_channels(files):
    cases = {
        "first arrival 0 to 1": {"first_arrival": (0, 1)},
        "first arrival 0 to 16": {"first_arrival": (0, 16)},
        "D = 16, so late paths": {"num_delays": 16},
        "powers over 30 dB": {"power_spread_db": 30},
        "Mp = 32": {"num_sampled_antennas": 32},
        "Bp = 64": {"pilot_length": 64},
        "Mp = 32 and Bp = 64": {"num_sampled_antennas": 32, "pilot_length": 64},
        "0 dB SNR": {"snr_db": 0},
        "30 dB SNR": {"snr_db": 30},
        "QPSK pilots": {"pilots": "qpsk"},
        "Zadoff-Chu on a comb": {"pilots": "zadoff-chu", "subcarrier_layout": "comb"},
        "contiguous subcarriers": {"subcarrier_layout": "contiguous"},
    }
    header(
        "`traced` with", *(name for file in files for name in (Path(file).stem, "best baseline"))
    )
    for label, scenario in cases.items():
        cells = []
        for file in files:
            trials = 20 if label.startswith(("first", "powers")) else 10
            found = run(["mras-plus", *BASELINES], "traced", trials, channel=file, **scenario)
            best = min(BASELINES, key=lambda method, found=found: np.median(found[method][0]))
            cells += [cell(*found["mras-plus"]), f"{np.median(found[best][0]):.1f} {best}"]
        line(label, *cells)


TABLES = {t.__name__: t for t in (oracle_gap, false_alarms, robustness, real_channels, all_methods)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--channels", nargs="+", default=["sample"], metavar="FILE")
    options = parser.parse_args()
    for table in options.tables or TABLES:
        TABLES[table](options.channels)
