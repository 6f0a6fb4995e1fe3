"""Random problems for the benchmarks."""

import numpy as np

import pymanopt_mras as mras
from testbed.common import TRACED, links


def random_size(rng):
    """The paper's channel, with at least ten measurements for each of the oracle's unknowns."""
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


def random_problem(rng, files):
    """Any channel, load and SNR, from easy to hopeless. ``files`` are sets of path lists."""

    def between(low, high):
        return round(np.exp(rng.uniform(np.log(low), np.log(high))))

    kinds = ["spread", "clustered", "off-grid", "flat", "beams", *files]
    kind = kinds[rng.integers(len(kinds))]
    antennas, length, active = int(rng.choice([16, 32, 64])), between(16, 128), between(1, 30)
    size = {
        "num_antennas": antennas,
        "pilot_length": length,
        "snr_db": rng.uniform(-10, 25),
        "power_spread_db": float(rng.choice([0, 0, 10])),
    }
    if kind in ("flat", "beams"):
        active = between(2, 3 * length)
        size |= {"num_devices": active * between(2, 10), "num_active": active}
        return mras.setting(kind, **size)
    size |= {
        "num_devices": active * between(2, 6) + 4,
        "num_active": active,
        "num_sampled_antennas": int(antennas * rng.choice([0.5, 1, 1, 1])),
        "num_delays": int(rng.choice([16, 32])),
    }
    if kind in files:
        return mras.setting("traced", channel=kind, **size)
    shape = {"spread": int(rng.integers(2, 7)), "num_clusters": int(rng.integers(1, 3))}
    return mras.setting("medium", channel=kind, **size, **shape)


def small_problem(rng):
    """1 to 16 antennas and 1 to 4 active devices, on any of the outside channel files."""
    names = [*TRACED, "nist_qd_60ghz", "umi_panel_28ghz", "kul_lab64", "kul_nomadic16"]
    name, antennas = names[rng.integers(len(names))], int(rng.choice([1, 2, 4, 8, 16]))
    size = {
        "num_active": int(rng.integers(1, 5)),
        "num_devices": int(rng.integers(8, 25)),
        "snr_db": rng.uniform(5, 25),
    }
    if (response := links(name).response) is not None:
        channel = mras.import_channels(response=response[:4, :antennas])
        length = int(rng.choice([50, 100]))
        return mras.setting("measured", channel=channel, pilot_length=length, **size)
    size |= {"pilot_length": int(rng.choice([32, 64, 128])), "num_antennas": antennas}
    if name == "umi_panel_28ghz":
        size |= mras.planar_array(
            1 + (antennas > 4), max(min(antennas // 2, 4), 1), polarizations=2
        )
        del size["num_antennas"]
    spacing = 960e3 if name == "nist_qd_60ghz" else 120e3
    return mras.setting("small", channel=links(name), subcarrier_spacing=spacing, **size)
