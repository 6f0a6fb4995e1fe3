"""What the base station knows before a slot begins."""

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..arrays import steering
from ..checks import InputError

MAX_SUBCARRIERS = 2**20
MAX_ANTENNAS = 2**14


class System:
    """One group of devices: its pilots, its subcarriers and the antennas that listen.

    The received signal is ``Y = sum_n H_n[antennas, subcarriers] * pilots[n] + Z``, where
    ``H_n[m, b] = sum(gain * exp(-2j pi m u) * exp(-2j pi b d / B))`` over device n's paths.
    The grid has the spatial frequencies ``u = i / num_angles`` and the delays
    ``d = 0 .. num_delays - 1``, in samples.

    Args:
        pilots: (N, Bp), one row per device.
        subcarriers: (Bp,) indices from 0, in the order of the pilots' columns, or a mask.
        num_subcarriers: B, the size of the whole band.
        num_antennas: M, the size of the whole linear array.
        num_delays: D, the delay window in samples.
        antennas: (Mp,) indices from 0, in the order of the received rows, or a mask. All of
            them by default.
        num_angles: M1, at least M, which is the default.
    """

    def __init__(
        self,
        *,
        pilots: ArrayLike,
        subcarriers: ArrayLike,
        num_subcarriers: int,
        num_antennas: int,
        num_delays: int,
        antennas: ArrayLike | None = None,
        num_angles: int | None = None,
    ) -> None:
        self.num_subcarriers, self.num_antennas, self.num_delays, self.num_angles = checked_sizes(
            num_subcarriers, num_antennas, num_delays, num_angles
        )
        self.subcarriers = checks.indices("subcarriers", subcarriers, self.num_subcarriers)
        if antennas is None:
            antennas = np.arange(self.num_antennas)
        self.antennas = checks.indices("antennas", antennas, self.num_antennas)
        self.pilots = checks.numeric_array("pilots", pilots)
        length = len(self.subcarriers)
        if self.pilots.ndim != 2 or self.pilots.shape[1] != length or not self.pilots.size:
            raise InputError(
                f"pilots has shape {self.pilots.shape}; (devices, {length}) is wanted, "
                "one column for each of subcarriers"
            )
        if (mute := np.flatnonzero(~self.pilots.any(axis=1))).size:
            raise InputError(
                f"pilots is all zero in row {mute[0]}, counting from 0; every device needs a pilot"
            )
        check_load(self.num_devices, length, self.num_angles, self.num_delays)
        for array in (self.pilots, self.subcarriers, self.antennas):
            array.flags.writeable = False

    @property
    def num_devices(self) -> int:
        """N."""
        return len(self.pilots)

    @property
    def received_shape(self) -> tuple[int, int]:
        """(Mp, Bp)."""
        return len(self.antennas), len(self.subcarriers)

    def __repr__(self) -> str:
        antennas, subcarriers = self.received_shape
        return (
            f"System({self.num_devices} devices, {antennas} of {self.num_antennas} antennas, "
            f"{subcarriers} of {self.num_subcarriers} subcarriers, "
            f"{self.num_angles} angles x {self.num_delays} delays)"
        )


def checked_sizes(
    num_subcarriers: int, num_antennas: int, num_delays: int, num_angles: int | None
) -> tuple[int, int, int, int]:
    """Return B, M, D and M1 once they are known to be consistent and within the limits."""
    band = checks.integer("num_subcarriers", num_subcarriers, 1, MAX_SUBCARRIERS, "the size limit")
    array = checks.integer("num_antennas", num_antennas, 1, MAX_ANTENNAS, "the size limit")
    delays = checks.integer("num_delays", num_delays, 1, band, "at most num_subcarriers")
    angles = array
    if num_angles is not None:
        angles = checks.integer(
            "num_angles", num_angles, array, MAX_ANTENNAS, "from num_antennas to the size limit"
        )
    checks.within_limit("num_angles x num_subcarriers", angles, band)
    checks.within_limit("num_delays x num_subcarriers", delays, band)
    return band, array, delays, angles


def check_load(num_devices: int, pilot_length: int, num_angles: int, num_delays: int) -> None:
    """Refuse a number of devices whose unknowns or dictionary would pass the size limit."""
    checks.within_limit("devices x num_angles x num_delays", num_devices, num_angles, num_delays)
    checks.within_limit(
        "devices x num_delays x pilot length", num_devices, num_delays, pilot_length
    )


def checked_received(system: System, received: ArrayLike) -> np.ndarray:
    """Return ``received`` as a finite complex array of shape (Mp, Bp)."""
    if not isinstance(system, System):
        raise InputError(f"system is a {type(system).__name__}; a System is wanted")
    array = checks.numeric_array("received", received)
    if array.shape != system.received_shape:
        raise InputError(
            f"received has shape {array.shape}; (antennas, subcarriers) = "
            f"{system.received_shape} is wanted"
        )
    return array


def grid_response(system: System, delay_angle: np.ndarray) -> np.ndarray:
    """The (M, B) frequency response of an (M1, D) delay-angle matrix."""
    angles = steering(
        np.arange(system.num_angles), np.arange(system.num_antennas), system.num_angles
    )
    return np.fft.fft(angles.T @ delay_angle, system.num_subcarriers)


def grid_projection(system: System, response: np.ndarray) -> np.ndarray:
    """The (M1, D) delay-angle matrix of least norm that is nearest to an (M, B) response."""
    taps = np.fft.ifft(response)[:, : system.num_delays]
    return np.fft.ifft(taps, system.num_angles, axis=0)
