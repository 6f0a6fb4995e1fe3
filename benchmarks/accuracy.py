"""The accuracy of mras-plus: ``python benchmarks/accuracy.py [TABLE...] --data FOLDER``."""

from functools import partial

import numpy as np
from testbed.common import (
    BOUND,
    CDL,
    MUNICH,
    UMI,
    cell,
    data,
    header,
    line,
    links,
    main,
    run,
    within_3_db,
)
from testbed.problems import random_size

import pymanopt_mras as mras
from pymanopt_mras import setting

SLOT, AHEAD = range(14), (14, 15)


def _munich(name, **changes):
    return setting(name, channel=links(MUNICH), **changes)


def _channels():
    """Label, scenario, trials, and whether it has a bound. Rows that need no file come first."""
    for name in ("crowded", "medium", "short", "minimal"):
        yield f"`{name}`", setting(name), 10, True
    yield "`short`, four clusters", setting("short", num_clusters=4), 10, True
    yield "`medium`, -10 dB SNR", setting("medium", snr_db=-10), 10, True
    yield "random sizes", random_size, 40, True
    yield "`flat`", setting("flat"), 10, True
    yield "`beams`", setting("beams"), 6, False
    halved = {"num_sampled_antennas": 32, "pilot_length": 64}
    yield (
        f"`traced`, {UMI}, Mp = 32, Bp = 64",
        setting("traced", channel=links(UMI), **halved),
        6,
        True,
    )
    nist = {"channel": links("nist_qd_60ghz"), "subcarrier_spacing": 960e3}
    yield "`traced`, nist_qd_60ghz", setting("traced", **nist), 6, False
    yield "`measured`, kul_lab64", setting("measured", channel=links("kul_lab64")), 6, False
    load = {"num_devices": 1000, "num_active": 50, "pilot_length": 256}
    yield f"`massive`, 50 of 1000, {MUNICH}", _munich("massive", **load), 4, False


def channels():
    header("case", "trials", "NMSE", "bound", "bars", "warned")
    for label, scenario, trials, bounded in _channels():
        found = run(scenario, trials, BOUND if bounded else {})
        bound = f"{np.median(found.bound):.1f}" if bounded else ""
        line(label, trials, cell(found), bound, within_3_db(found), found.warned.sum())


def hardware():
    small, early = partial(_munich, "small"), {"first_arrival": (0, 1)}
    panel = mras.planar_array(4, 8, polarizations=2)
    rows = {
        "`small`, random subcarriers": small(),
        "... one block of subcarriers": small(subcarrier_layout="contiguous"),
        "... SRS over 20 resource blocks": small(
            pilots="srs", num_subcarriers=240, num_delays=15, max_delay=14, **early
        ),
        "... PRACH": small(
            pilots="prach", num_subcarriers=139, num_delays=13, max_delay=12, **early
        ),
        "... DMRS type 1": small(pilots="dmrs-1", **early),
        "... 8 chains on 4 symbols": small(symbols=4, combiner=8, pilot_length=128),
        "... squint over 10% of the carrier": small(carrier_hz=2560 * 120e3),
        "`small`, umi_panel_28ghz": setting("small", channel=links("umi_panel_28ghz"), **panel),
    }
    header("pilots and receiver", "NMSE", "warned")
    for label, scenario in rows.items():
        found = run(scenario, 10)
        line(label, cell(found), found.warned.sum())
    file = np.load(data("kul_lab64"))
    planar = {"channel": mras.import_channels(response=file["response_ura"]), "num_active": 3}
    found = run(setting("measured", **planar, antenna_positions=file["positions_ura"]), 4)
    line("`measured`, kul_lab64, with its positions", cell(found), found.warned.sum())


FAULTS = {
    "nothing": {},
    "a random phase in each symbol": {"symbol_phase_deg": 360},
    "a timing step of one sample": {"symbol_delay": [0, 0, 1, 1]},
    "antenna delays of 0.25 samples rms": {"antenna_delay": 0.25},
    "antenna gains of 1 dB and 10 degrees rms": {"gain_error_db": 1, "phase_error_deg": 10},
    "a dead antenna": {"num_dead_antennas": 1},
    "a step of 30 degrees in the band": {"band_step_deg": 30},
    "one symbol lost": {"lost_symbols": 1},
    "one chain 20 dB hotter": {"hot_chain_db": 20},
    "... and a random phase in each symbol": {"hot_chain_db": 20, "symbol_phase_deg": 360},
    "a random phase on each antenna": {"phase_error_deg": 360},
    "... drawn anew in each symbol": {"antenna_symbol_phase_deg": 360},
    "a random phase for each device and symbol": {"device_symbol_phase_deg": 360},
    "a filter that falls by 30 dB at the edges": {"edge_loss_db": 30},
    "one subcarrier 40 dB noisier": {"spur_db": 40},
    "an interferer at 20 dB": {"interferer_db": 20},
}
DISTORTIONS = {
    "nothing": {},
    "the sender clips at twice the rms": {"sender_clipping": 2},
    "its phase wanders by 3 degrees": {"phase_noise_deg": 3},
    "the receiver clips at twice the rms": {"receiver_clipping": 2},
    "an IQ image at -25 dB": {"iq_image_db": -25},
}


def faults():
    header("`radio` with", "NMSE", "named", "time")
    runs = {label: run(_munich("radio", **changes), 12) for label, changes in FAULTS.items()}
    plain = np.median(runs["nothing"].seconds)
    for label, found in runs.items():
        line(label, cell(found), found.faults.sum(), f"x {np.median(found.seconds) / plain:.1f}")
    header("`near-far` with", "false devices", "missed devices", "warned")
    wrong = {
        "false": lambda trial, result: len(np.setdiff1d(result.active, trial.active)),
        "missed": lambda trial, result: len(np.setdiff1d(trial.active, result.active)),
    }
    for label, changes in DISTORTIONS.items():
        found = run(_munich("near-far", **changes), 24, wrong)
        line(label, found.false.sum(), found.missed.sum(), found.warned.sum())


def motion():
    measures = {
        "nmse": partial(mras.nmse, symbols=SLOT),
        "ahead": partial(mras.nmse, symbols=AHEAD),
        "bound": lambda trial, _: mras.oracle_bound(trial, symbols=SLOT),
    }
    header("`moving`", "km/h", "NMSE", "ahead", "bound", "time over a still draw's")
    for name in (MUNICH, CDL, UMI):
        moving = partial(setting, "moving", channel=links(name))
        still = np.median(run(moving(max_doppler=None), 10).seconds)
        for speed, most in ((30, 0.007), (120, 0.028)):
            found = run(moving(max_doppler=most), 10, measures)
            medians = (
                f"{np.median(x):.1f}" for x in (found.ahead, found.bound, found.seconds / still)
            )
            line(name, speed, cell(found), *medians)


def near_field():
    """The greedy search gets the best of several stopping levels, on the very draws reported."""
    rows = {
        "`near`": (setting("near"), 10),
        "`near`, plane waves": (setting("near", distance=None), 10),
    }
    rows |= {f"`polar`, {x} m": (setting("polar", distance_m=x), 20) for x in (5, 20, 100)}
    header("case", "`mras-plus`", "`nomp`, `near_field=True`", "bound")
    for label, (scenario, trials) in rows.items():
        found = run(scenario, trials, BOUND)
        greedy = [
            run(scenario, trials, method="nomp", near_field=True, stop_level=x) for x in (10, 14)
        ]
        best = min(greedy, key=lambda each: np.median(each.nmse))
        line(label, cell(found), cell(best), f"{np.median(found.bound):.1f}")


if __name__ == "__main__":
    main(__doc__, channels, hardware, faults, motion, near_field)
