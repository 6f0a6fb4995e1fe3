"""Accuracy on every channel: ``python benchmarks/accuracy.py [TABLE...] --data FOLDER``."""

import numpy as np
from common import (
    BOUND,
    MUNICH,
    TRACED,
    UMI,
    cell,
    header,
    line,
    links,
    main,
    run,
    within_3_db,
)
from problems import random_size

from pymanopt_mras import setting

ON_GRID = ("standard", "crowded", "medium", "short", "minimal")


def _sizes(active, devices, length, **more):
    return {"num_active": active, "num_devices": devices, "pilot_length": length} | more


def _cases():
    """Lazily, so that the rows which need no file come first."""
    yield "`flat`: 20 of 100, 32 antennas, 32 symbols", setting("flat"), 20
    yield "... 40 of 400, 64, 48", setting("flat", **_sizes(40, 400, 48, num_antennas=64)), 20
    yield (
        "... 100 of 1000, 128, 100",
        setting("flat", **_sizes(100, 1000, 100, num_antennas=128)),
        5,
    )
    yield "`beams`: 55 symbols", setting("beams"), 20
    yield "... 80 symbols", setting("beams", pilot_length=80), 20
    for name in TRACED:
        yield f"`traced`, {name}", setting("traced", channel=links(name)), 20
    nist = {"channel": links("nist_qd_60ghz"), "subcarrier_spacing": 960e3}
    yield "`traced`, nist_qd_60ghz", setting("traced", **nist), 20
    for name, active in (("kul_lab64", 6), ("kul_nomadic16", 4)):
        measured = {"channel": links(name), "num_active": active}
        yield f"`measured`, {name}", setting("measured", **measured), 20
        yield "... half of the subcarriers", setting("measured", **measured, pilot_length=50), 20
    yield f"`massive`: 20 of 200, {MUNICH}", setting("massive", channel=links(MUNICH)), 20
    for name in (MUNICH, UMI):
        yield (
            f"... 50 of 1000, {name}",
            setting("massive", channel=links(name), **_sizes(50, 1000, 256)),
            5,
        )


def cases():
    header("case", "NMSE", "bars", "warned", "longest")
    for label, scenario, trials in _cases():
        found = run(scenario, trials)
        line(
            label,
            cell(found),
            within_3_db(found),
            found.warned.sum(),
            f"{found.seconds.max():.1f} s",
        )


def oracle_gap():
    header("case", "NMSE", "bound", "median gap", "90% gap", "bars")
    rows = [(f"`{name}`", setting(name), 50) for name in ON_GRID]
    rows.append(("`standard`, powers over 40 dB", setting(power_spread_db=40), 50))
    for label, scenario, trials in [*rows, ("200 random sizes", random_size, 200)]:
        found = run(scenario, trials, BOUND)
        figures = np.median(found.bound), *np.quantile(found.nmse - found.bound, [0.5, 0.9])
        line(label, cell(found), *(f"{figure:.1f}" for figure in figures), within_3_db(found))


def robustness():
    rows = {f"{snr} dB SNR": ("medium", {"snr_db": snr}) for snr in (-10, 0, 20, 40)}
    rows["no noise"] = "medium", {"snr_db": np.inf}
    rows |= {name: ("medium", {"channel": name}) for name in ("clustered", "scattered", "off-grid")}
    rows["256 antennas"] = "medium", {"num_antennas": 256}
    for name, snr in (
        ("medium", -10),
        ("medium", 0),
        ("standard", -10),
        ("minimal", 0),
        ("minimal", 10),
    ):
        rows[f"`{name}`, clustered, {snr} dB SNR"] = name, {"channel": "clustered", "snr_db": snr}
    rows["`short`, scattered"] = "short", {"channel": "scattered"}
    header("`medium` with", "mras-plus", "amp")
    for label, (name, changes) in rows.items():
        trials = 10 if name in ("standard", "short") or "num_antennas" in changes else 20
        line(
            label,
            *(cell(run(setting(name, **changes), trials, method=m)) for m in ("mras-plus", "amp")),
        )


def real_channels():
    rows = {
        "first arrival 0 to 1": {"first_arrival": (0, 1)},
        "first arrival 0 to 16": {"first_arrival": (0, 16)},
        "D = 16, so late paths": {"num_delays": 16},
        "powers over 30 dB": {"power_spread_db": 30},
        "Mp = 32": {"num_sampled_antennas": 32},
        "Bp = 64": {"pilot_length": 64},
        "Mp = 32 and Bp = 64": {"num_sampled_antennas": 32, "pilot_length": 64},
        "M1 = 2M": {"num_angles": 128},
        "0 dB SNR": {"snr_db": 0},
        "30 dB SNR": {"snr_db": 30},
        "QPSK pilots": {"pilots": "qpsk"},
        "Zadoff-Chu on a comb": {"pilots": "zadoff-chu", "subcarrier_layout": "comb"},
        "contiguous subcarriers": {"subcarrier_layout": "contiguous"},
    }
    header("`traced` with", *TRACED)
    for label, changes in rows.items():
        trials = 20 if label.startswith(("first", "powers")) else 10
        line(
            label,
            *(
                cell(
                    run(setting("traced", channel=links(n), **changes), 10 if n == UMI else trials)
                )
                for n in TRACED
            ),
        )


if __name__ == "__main__":
    main(__doc__, cases, oracle_gap, robustness, real_channels)
