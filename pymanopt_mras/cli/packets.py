"""A reception in the forms that result files and pictures take, and in words."""

import warnings
from dataclasses import replace

import numpy as np

from pymanopt_mras._helpers.arrays import energy, steering
from pymanopt_mras.access_point.reception import Reception
from pymanopt_mras.detection.result import Result
from pymanopt_mras.detection.solution import StopReason
from pymanopt_mras.errors import MrasWarning
from pymanopt_mras.payload.data import Data
from pymanopt_mras.payload.detect import read_data
from pymanopt_mras.signal_model.packet import PacketFormat
from pymanopt_mras.signal_model.responses import Taps, projected

_MARGIN = 8  # samples on each side of the window, that a result's taps cover
_BYTES_SHOWN = 32  # of a payload that is not text


def as_result(heard: Reception, method: str) -> Result:
    """A device's score is the energy of its pilot over the noise."""
    system, band = heard.system, heard.system.num_subcarriers
    delays = system.first_delay + np.arange(-_MARGIN, system.num_delays + _MARGIN, 0.5)[: 2 * band]
    fitter = np.linalg.pinv(steering(delays, np.arange(band), band), rtol=1e-3)
    scores, taps = np.zeros(system.num_devices), {}
    for device in heard.active.tolist():
        channel = heard.channel(device)
        pilot = system.observe(channel[:, system.subcarriers] * system.pilots[device])
        scores[device] = energy(pilot) / heard.noise_variance
        taps[device] = Taps((channel @ fitter).T, delays)
    shape = len(taps), system.num_angles, system.num_delays
    return Result(
        system=system,
        method=method,
        active=heard.active,
        scores=scores,
        delay_angle=np.reshape([projected(system, each) for each in taps.values()], shape),
        noise_variance=heard.noise_variance,
        cost_history=np.zeros(0),
        stop_reason=StopReason.NOISE_LEVEL if heard.is_whole else StopReason.STALLED,
        warnings=heard.warnings,
        frequency_offsets=np.zeros(len(taps)),
        descriptions=dict(taps),
    )


def as_data(heard: Reception, grid: np.ndarray, packet: PacketFormat) -> Data:
    """What the textbook receiver reads with the reception's channels, beside the payloads."""
    with warnings.catch_warnings(action="ignore", category=MrasWarning):
        data = read_data(heard, grid[:, : packet.num_symbols], packet.masked_format, 0)
    return replace(data, payloads=heard.payloads, warnings=())


def in_print(payload: bytes) -> str:
    """Text in quotes, without its padding; anything else in hexadecimal."""
    text = payload.rstrip(b"\0 ").decode(errors="surrogateescape")
    if text and text.isprintable():
        return f'"{text}"'
    return payload[:_BYTES_SHOWN].hex() + "..." * (len(payload) > _BYTES_SHOWN)
