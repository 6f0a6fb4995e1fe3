"""Pilots on the air."""

import numpy as np

import pymanopt_mras as mras
from pymanopt_mras._helpers.arrays import complex_normal

WIFI = mras.Ofdm(64, [32, 0])


def full_grid(rng, devices=1, symbols=2, band=52, antennas=1, delays=6):
    grid = np.exp(2j * np.pi * rng.random((devices, symbols, band)))
    return grid, mras.System.from_grid(grid, num_delays=delays, num_antennas=antennas)


def on_air(system, ofdm, rng, arrivals, length, offset=0.0, noise=0.01):
    """``arrivals`` are (device, sample, amplitude). Each has random gains on the antennas."""
    waves = mras.modulate(system, ofdm)
    samples = noise * complex_normal(rng, system.num_antennas, length)
    for device, at, amplitude in arrivals:
        gains = amplitude * np.exp(2j * np.pi * rng.random((system.num_antennas, 1)))
        samples[:, at : at + waves.shape[1]] += gains * waves[device]
    return samples * np.exp(2j * np.pi * offset * np.arange(length) / ofdm.fft_size)
