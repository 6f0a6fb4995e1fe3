"""Real receivers: ``python benchmarks/receivers.py --data FOLDER``."""

import numpy as np
from common import BOUND, MUNICH, UMI, cell, data, header, line, links, main, run

import pymanopt_mras as mras
from pymanopt_mras import setting

EFFECTS = {
    "ideal": {},
    "squint, 10% of the carrier": {"carrier_hz": 10 * 512 * 120e3},
    "gain errors, 5 degrees and 0.5 dB": {"phase_error_deg": 5, "gain_error_db": 0.5},
    "two dead antennas": {"num_dead_antennas": 2},
    "random phases, 1 dB": {"phase_error_deg": 360, "gain_error_db": 1},
    "one subcarrier 40 dB noisier": {"spur_db": 40},
    "an interferer at 20 dB": {"interferer_db": 20},
}


def effects():
    header("`traced` with", UMI, "faults reported", MUNICH, "faults reported")
    for label, changes in EFFECTS.items():
        found = [run(setting("traced", channel=links(n), **changes)) for n in (UMI, MUNICH)]
        line(label, *(text for each in found for text in (cell(each), each.faults.sum())))


def arrays():
    header("receiver", "NMSE", "ray bound")
    rows = {"`thz`": setting("thz")}
    rows["the panel of umi_panel_28ghz"] = setting(
        "traced", channel=links("umi_panel_28ghz"), **mras.planar_array(4, 8, polarizations=2)
    )
    for name in (UMI, MUNICH):
        rows[f"16 chains, 4 symbols, {name}"] = setting(
            "traced", channel=links(name), symbols=4, combiner=16
        )
    for label, scenario in rows.items():
        found = run(scenario, 5 if label == "`thz`" else 20, BOUND)
        line(label, cell(found), f"{np.median(found.bound):.1f}")


def measured_arrays():
    header("`measured`, kul_lab64, 3 links", "all subcarriers", "half")
    file = np.load(data("kul_lab64"))
    for label, end in (("planar", "_ura"), ("distributed", "_distributed")):
        array = {"antenna_positions": file["positions" + end], "num_active": 3}
        channel = mras.import_channels(response=file["response" + end])
        line(
            label,
            *(
                cell(run(setting("measured", channel=channel, pilot_length=n, **array), 10))
                for n in (100, 50)
            ),
        )


def no_faults():
    header("ideal data", "slots with a fault reported")
    for name, trials in (("medium", 100), ("small", 100), ("flat", 100)):
        line(f"`{name}`", f"{run(setting(name), trials).faults.sum()} of {trials}")


if __name__ == "__main__":
    main(__doc__, effects, arrays, measured_arrays, no_faults)
