"""NR slots for the search for bursts, and the error that is left after it."""

import numpy as np

import pymanopt_mras as mras
from testbed.common import quietly

NR = mras.nr.ofdm(subcarrier_spacing_hz=120e3, fft_size=512, carrier_hz=28e9)


SLOTS = {
    "DMRS on symbols 2 and 11": mras.nr.dmrs(20, 288, positions=(2, 11)),
    "SRS with 8 cyclic shifts": mras.nr.srs(20, 288),
}


def nr_slot(pilots, channel):
    """Four of 20 devices on 16 antennas, with powers over 10 dB and different first arrivals."""
    sizes = {"num_antennas": 16, "num_subcarriers": 288, "num_delays": 17, "max_delay": 15}
    more = {"first_arrival": (1, 8), "power_spread_db": 10, "snr_db": 10}
    return mras.setting("small", pilots=pilots, channel=channel, **sizes, **more)


def error_after(trial, received, late=0):
    """The NMSE and the wrong devices. Only a known delay and one common phase are forgiven."""
    result, system = quietly(trial.system, received), trial.system
    bins = np.arange(system.num_subcarriers) - system.num_subcarriers // 2
    first = system.symbols.min()
    ours, truth = (np.array([x.channel(n, first) for n in trial.active]) for x in (result, trial))
    ours = ours * np.exp(-2j * np.pi * late * bins / NR.fft_size)
    ours = ours * np.exp(1j * np.angle(np.vdot(ours, truth)))
    error = 10 * np.log10(np.sum(np.abs(ours - truth) ** 2) / np.sum(np.abs(truth) ** 2))
    return error, len(np.setxor1d(result.active, trial.active))
