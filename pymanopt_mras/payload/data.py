"""What :func:`detect_data` returns."""

from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import codes_of
from pymanopt_mras.signal_model.data_layout import Rows
from pymanopt_mras.signal_model.system import System
from .stretch import Drifting


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Data:
    """The data of K devices, with n symbols of q bits each.

    Symbols stand in the order of the mask, in which the subcarrier runs fastest. Each (K, ...)
    array is a list of rows if the devices' lengths differ.

    Attributes:
        system: The result's.
        devices: (K,) the result's active devices, in the order of the rows.
        symbols: (K, n) the unbiased equalised symbols.
        noise_variance: (K, n) the variance of each one's error.
        llr: (K, n q) each bit's ``log(P(1) / P(0))``, with a symbol's bits adjacent.
        bits: (K, n q) the hard decisions.
        sinr_db: (K,) the constellation's power over the median of ``noise_variance``.
        gain_db: (K,) the power of the data over that of the modulation, on the pilots' scale.
        data_mask: (K, symbols, B), true where each device's symbols were read.
        warnings: The text of every warning that the detection raised.
        payloads: ``{device: bytes}``, if a command decoded this slot's packets; else None.
        channels: What ``channel`` reads. It is not part of the public interface.
    """

    system: System
    devices: np.ndarray
    symbols: Rows
    noise_variance: Rows
    llr: Rows
    bits: Rows
    sinr_db: np.ndarray
    gain_db: np.ndarray
    data_mask: np.ndarray | None
    warnings: tuple[str, ...]
    channels: Drifting
    payloads: dict[int, bytes] | None = None

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """A stable name for the kind of each of ``warnings``."""
        return codes_of(self.warnings)

    def channel(self, device: int, symbol: int = 0) -> np.ndarray:
        """The refined (M, B) channel at a symbol of the grid; zeros for a silent device."""
        system = self.system
        device = checks.integer("device", device, 0, system.num_devices - 1)
        symbol = checks.integer(
            "symbol", symbol, 0, self.channels.drifts.shape[1] - 1, "a symbol of the grid"
        )
        if device not in self.devices:
            return np.zeros((system.num_antennas, system.num_subcarriers), complex)
        return self.channels.at(device, symbol)

    def __repr__(self) -> str:
        count = sum(len(row) for row in self.bits)
        return f"Data({count} bits from {len(self.devices)} devices, {len(self.warnings)} warnings)"
