"""Real pilot layouts, symbols and offsets: ``python benchmarks/pilots.py --data FOLDER``."""

from functools import partial

import numpy as np
from common import BOUND, MUNICH, TRACED, cell, header, line, links, main, run

from pymanopt_mras import setting
from pymanopt_mras.arrays import complex_normal

BAND = np.arange(256)


def _on(used, channel, snr_db, rng):
    """Gaussian pilots where ``used``, a mask for all devices or for each."""
    grid = (complex_normal(rng, 20, len(BAND)) * used)[:, None]
    return setting("small", channel=channel, pilots=grid, snr_db=snr_db)


def layouts():
    small = partial(setting, "small", channel=links(MUNICH))
    early = partial(small, first_arrival=(0, 1))
    guarded = np.isin(BAND, np.r_[16:128:4, 129:241:4])
    rows = {
        name: small(subcarrier_layout=name)
        for name in ("random", "comb", "comb-across-dc", "pairs")
    }
    rows["a comb with guard bands and a null at DC"] = partial(_on, guarded, links(MUNICH), 10)
    # The SNR is a mean over all columns, so 4 dB here is 10 dB on a device's own quarter.
    rows["a comb for each device"] = partial(_on, np.c_[:20] % 4 == BAND % 4, links(MUNICH), 4)
    rows["SRS: 8 shifts on a comb of 2"] = early(pilots="srs")
    rows["PRACH: length 139, shifts of 13"] = early(
        pilots="prach", num_subcarriers=139, num_delays=13, max_delay=12
    )
    rows["DMRS type 1"], rows["DMRS type 2"] = early(pilots="dmrs-1"), early(pilots="dmrs-2")
    header(f"`small`, {MUNICH}", "NMSE", "warned")
    for label, scenario in rows.items():
        found = run(scenario)
        line(label, cell(found), found.warned.sum())


def _offset_error(trial, result):
    _, ours, theirs = np.intersect1d(result.active, trial.active, return_indices=True)
    return np.abs(result.frequency_offsets[ours] - trial.frequency_offsets[theirs]).max(initial=0)


def symbols():
    header(
        "4 symbols on 32 subcarriers",
        "NMSE",
        "ray bound",
        "with offsets to 0.05",
        "largest error of an offset",
    )
    for name in TRACED:
        four = partial(setting, "traced", channel=links(name), symbols=4)
        still, turning = (
            run(four(), extra=BOUND),
            run(four(max_frequency_offset=0.05), extra={"error": _offset_error}),
        )
        line(
            name,
            cell(still),
            f"{np.median(still.bound):.1f}",
            cell(turning),
            f"{turning.error.max():.4f}",
        )


def _at_the_pilots(trial, result):
    used = np.unique(trial.system.subcarriers)
    truth, found = (
        np.array([x.channel(n)[:, used] for n in trial.active]) for x in (trial, result)
    )
    return 20 * np.log10(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def wideband_beams():
    sizes = {"num_subcarriers": 2048, "pilot_length": 8 * 55, "symbols": 55, "num_delays": 65}
    found = run(
        setting("beams", **sizes, subcarrier_layout="comb"), extra={"pilots": _at_the_pilots}
    )
    found.nmse = found.pilots
    header("case", "NMSE at the pilot subcarriers")
    line("`beams` on 8 subcarriers of 2048", cell(found))


if __name__ == "__main__":
    main(__doc__, layouts, symbols, wideband_beams)
