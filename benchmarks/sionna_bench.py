"""The channel-estimation task of NVIDIA's Sionna Bench: ``python benchmarks/sionna_bench.py``.

It needs the ``sionna`` extra, and also draws docs/images/sionna-bench.png. Four users walk in a UMi
cell at 2.6 GHz, and send combs of pilots on two symbols of a slot to a 4 x 4 panel. The score is
all the squared error over all the power, on every antenna, user, symbol and subcarrier.
"""

import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from sionna.phy import channel, config, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.utils import ebnodb2no
from testbed.common import SEED, header, line, quietly

import pymanopt_mras as mras

PICTURE = Path(__file__).resolve().parent.parent / "docs" / "images" / "sionna-bench.png"
CARRIER, SPACING, BAND, PREFIX = 2.6e9, 15e3, 624, 44
USERS, SYMBOLS, PILOT_SYMBOLS, WALKING, SLOTS = 4, 14, [2, 11], 3 / 3.6, 32
BITS, CODE_RATE = 4, 0.6  # of the data, which set the noise at a given Eb/N0
EBNO_DB = np.linspace(-10, 15, 11)
# NMSE in dB at EBNO_DB, quoted from the leaderboard of NVlabs/sionna-bench at commit 4821f9b.
QUOTED = {
    "RKHS": [-18.7, -20.8, -22.7, -24.7, -26.6, -28.5, -30.3, -32.0, -33.6, -35.0, -36.3],
    "spectral GMM": [-15.1, -17.1, -19.2, -21.3, -23.5, -25.7, -27.8, -29.9, -31.9, -33.7, -35.2],
    "LMMSE": [-14.8, -16.5, -18.1, -19.9, -21.7, -23.5, -25.3, -27.2, -29.1, -30.9, -32.7],
    "least squares": [-3.2, -5.7, -8.2, -10.7, -13.2, -15.7, -18.1, -20.6, -23.0, -25.4, -27.7],
}


def slots(grid, panel):
    """Each slot's channels, from a new drop of the users."""
    handset = tr38901.Antenna("single", "V", "omni", CARRIER)
    losses = {"enable_pathloss": False, "enable_shadow_fading": False}
    cell = tr38901.UMi(CARRIER, "low", handset, panel, "uplink", spec_version="19.2", **losses)
    speeds = {"min_ut_velocity": WALKING, "max_ut_velocity": WALKING}
    for _ in range(SLOTS):
        cell.set_topology(*channel.gen_single_sector_topology(1, USERS, "umi", **speeds))
        paths = cell(SYMBOLS, 1 / grid.ofdm_symbol_duration)
        yield channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(BAND, SPACING), *paths)


def measured():
    """(slots, Eb/N0, 3) our squared error, the control's, and our seconds; and the powers."""
    config.seed = SEED
    comb = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": PILOT_SYMBOLS}
    grid = ofdm.ResourceGrid(SYMBOLS, BAND, SPACING, USERS, cyclic_prefix_length=PREFIX, **comb)
    panel = tr38901.AntennaArray(4, 4, "single", "V", "38.901", CARRIER)
    # Neither estimator reads the data, so none is sent.
    no_data = torch.zeros(1, USERS, 1, int(grid.num_data_symbols), dtype=torch.complex64)
    sent, control = ofdm.ResourceGridMapper(grid)(no_data), ofdm.LSChannelEstimator(grid, "lin")
    system = mras.System.from_grid(
        sent[0, :, 0].numpy(),
        num_delays=PREFIX,
        antenna_positions=panel.ant_pos.numpy() * (CARRIER / 299792458),
    )

    def scores(truth, ebno_db):
        noise = ebnodb2no(float(ebno_db), BITS, CODE_RATE, grid)
        received, start = channel.ApplyOFDMChannel()(sent, truth, noise), time.perf_counter()
        result = quietly(system, received[0, 0].numpy())
        seconds = time.perf_counter() - start
        ours = np.array([[result.channel(n, s) for s in range(SYMBOLS)] for n in range(USERS)])
        misses = (
            ours.transpose(2, 0, 1, 3) - truth[0, 0, :, :, 0].numpy(),
            (control(received, noise)[0] - truth).numpy(),
        )
        return *(np.linalg.norm(miss) ** 2 for miss in misses), seconds

    truths = list(slots(grid, panel))
    found = [[scores(truth, ebno_db) for ebno_db in EBNO_DB] for truth in truths]
    return np.array(found), np.array([np.linalg.norm(truth.numpy()) ** 2 for truth in truths])


def draw(ours, control):
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    ax = figure.subplots()
    for name, curve in QUOTED.items():
        ax.plot(EBNO_DB, curve, "--", label=f"{name} (quoted)")
    ax.plot(EBNO_DB, control, "s", color="#555555", label="least squares (run here)")
    ax.plot(EBNO_DB, ours, "o-", color="black", label="mras-plus (run here)")
    ax.set(xlabel="Eb/N0 (dB)", ylabel="NMSE (dB)", title="The task of Sionna Bench")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    figure.savefig(PICTURE, dpi=110)


def leaderboard():
    found, powers = measured()
    ours, control = 10 * np.log10(found[..., :2].sum(axis=0).T / powers.sum())
    gains = 10 * np.log10(found[..., 1] / found[..., 0])
    lead = (control - ours) - np.subtract(QUOTED["least squares"], QUOTED["RKHS"])
    columns = {
        "Eb/N0": EBNO_DB,
        "least squares": control,
        "quoted least squares": QUOTED["least squares"],
        "quoted RKHS": QUOTED["RKHS"],
        "`mras-plus`": ours,
        "lead over RKHS": lead,
        "gain in the median slot": np.median(gains, axis=0),
        "in the worst": gains.min(axis=0),
        "seconds": np.median(found[..., 2], axis=0),
    }
    header(*columns)
    for row in zip(*columns.values(), strict=True):
        line(*(f"{value:.1f}" for value in row))
    draw(ours, control)


if __name__ == "__main__":
    leaderboard()
