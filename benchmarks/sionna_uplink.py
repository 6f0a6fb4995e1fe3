"""An uplink built in Sionna, estimated by Sionna and by us: ``python benchmarks/sionna_uplink.py``.

It needs the ``sionna`` extra. Sionna makes the resource grid, with guard bands and a null at DC,
the 3GPP UMi channels, the received grid and its noise.
"""

import warnings

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import (
    ApplyOFDMChannel,
    cir_to_ofdm_channel,
    gen_single_sector_topology,
    subcarrier_frequencies,
)
from sionna.phy.channel.tr38901 import PanelArray, UMi
from sionna.phy.ofdm import (
    LMMSEChannelEstimator,
    LSChannelEstimator,
    PilotPattern,
    ResourceGrid,
    ResourceGridMapper,
)
from testbed.common import SEED, header, line

import pymanopt_mras as mras

CARRIER, SPACING, BAND, GUARDS = 28e9, 120e3, 256, (8, 7)
ANTENNAS, ORTHOGONAL, SYMBOLS, NOISE, TRIALS = 32, 4, 2, 0.1, 20
USED = BAND - sum(GUARDS) - 1


def resource_grid(devices, **pilots):
    return ResourceGrid(
        SYMBOLS, BAND, SPACING, num_tx=devices, num_guard_carriers=GUARDS, dc_null=True, **pilots
    )


def draw_channels(batch, devices, symbols=SYMBOLS, rate=SPACING, speed=0.0):
    """(batch, 1, antennas, devices, 1, symbols, B), each link of unit power.

    There are ``rate`` symbols a second, and the devices move at ``speed`` m/s.
    """
    array = {"polarization": "single", "polarization_type": "V", "carrier_frequency": CARRIER}
    handset = PanelArray(1, 1, antenna_pattern="omni", **array)
    station = PanelArray(1, ANTENNAS, antenna_pattern="38.901", **array)
    model = UMi(
        CARRIER,
        "low",
        handset,
        station,
        "uplink",
        enable_pathloss=False,
        enable_shadow_fading=False,
    )
    model.set_topology(
        *gen_single_sector_topology(
            batch, devices, "umi", min_ut_velocity=speed, max_ut_velocity=speed
        )
    )
    gains, delays = model(symbols, rate)
    return cir_to_ofdm_channel(subcarrier_frequencies(BAND, SPACING), gains, delays, normalize=True)


def transmit(grid, channels, active):
    """Each device's (1, devices, 1, symbols, B) grid with no data, and what is received."""
    data = torch.zeros(1, grid.num_tx, 1, int(grid.num_data_symbols), dtype=channels.dtype)
    sent = ResourceGridMapper(grid)(data)
    return sent, ApplyOFDMChannel()(
        sent * torch.as_tensor(active).view(-1, 1, 1, 1), channels, NOISE
    )


def ours(sent, received):
    """The lines that the manual shows."""
    system = mras.System.from_grid(
        sent[0, :, 0].numpy(), num_delays=32, **mras.planar_array(1, ANTENNAS)
    )
    with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
        return mras.estimate(system, received[0, 0].numpy())


def truth_of(channels, grid):
    """(devices, antennas, used subcarriers)."""
    return channels[0, 0, :, :, 0, 0].numpy().swapaxes(0, 1)[..., grid.effective_subcarrier_ind]


def nmse(found, truth):
    return 20 * np.log10(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def our_errors(grid, channels, active):
    sent, received = transmit(grid, channels, active)
    result, sending = ours(sent, received), np.flatnonzero(active)
    found = np.array([result.channel(n)[:, grid.effective_subcarrier_ind] for n in sending])
    return (
        received,
        nmse(found, truth_of(channels, grid)[sending]),
        len(set(sending) ^ set(result.active)),
    )


def lmmse_estimator(grid):
    """With covariances over frequency and space learnt from 2000 other links of the same model."""
    frequency, space = 0, 0
    for _ in range(10):
        links = draw_channels(50, ORTHOGONAL)[:, 0, :, :, 0, 0][..., grid.effective_subcarrier_ind]
        frequency += torch.einsum("bmnf,bmng->fg", links, links.conj()) / links[..., 0].numel() / 10
        space += torch.einsum("bmnf,bknf->mk", links, links.conj()) / links[:, 0].numel() / 10
    time = torch.ones(SYMBOLS, SYMBOLS, dtype=frequency.dtype) + 1e-5 * torch.eye(SYMBOLS)
    return LMMSEChannelEstimator(grid, time, frequency, space, order="f-t-s")


def summary(values):
    return f"{np.median(values):.1f} / {np.max(values):.1f}"


def still():
    config.seed, rng = SEED, np.random.default_rng(SEED)
    grid = resource_grid(ORTHOGONAL, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0])
    theirs = {
        "Sionna's LS, linear interpolation": LSChannelEstimator(grid, "lin"),
        "Sionna's LMMSE": lmmse_estimator(grid),
    }
    errors, wrong = {name: [] for name in (*theirs, "`mras-plus`")}, 0
    for _ in range(TRIALS):
        channels = draw_channels(1, ORTHOGONAL)
        received, error, mistakes = our_errors(grid, channels, np.ones(ORTHOGONAL, dtype=bool))
        errors["`mras-plus`"].append(error)
        wrong += mistakes
        for name, estimator in theirs.items():
            found = (
                estimator(received, torch.tensor(NOISE))[0][0, 0, :, :, 0, 0].numpy().swapaxes(0, 1)
            )
            errors[name].append(nmse(found, truth_of(channels, grid)))
    header("pilots", "estimator", "NMSE", "detection errors")
    for name, values in errors.items():
        line(
            f"{ORTHOGONAL} orthogonal, all active",
            name,
            summary(values),
            wrong if "mras" in name else "told",
        )
    devices, mask, found = 5 * ORTHOGONAL, np.zeros((5 * ORTHOGONAL, 1, SYMBOLS, USED), bool), []
    mask[:, :, 0] = True
    for _ in range(TRIALS):
        pilots = np.exp(0.5j * np.pi * (rng.integers(4, size=(devices, 1, USED)) + 0.5))
        grid = resource_grid(devices, pilot_pattern=PilotPattern(mask, pilots))
        found.append(
            our_errors(grid, draw_channels(1, devices), rng.permutation(devices) < ORTHOGONAL)[1:]
        )
    values, mistakes = np.transpose(found)
    line(
        f"{devices} of QPSK, {ORTHOGONAL} active",
        "`mras-plus`",
        summary(values),
        int(mistakes.sum()),
    )


if __name__ == "__main__":
    still()
