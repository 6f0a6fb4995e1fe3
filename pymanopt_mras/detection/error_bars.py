"""How a channel's expected error varies over the band and from symbol to symbol."""

from dataclasses import dataclass

import numpy as np

from pymanopt_mras.signal_model.system import System


@dataclass(frozen=True)
class ErrorBar:
    """One device's expected squared error, before the receiver's response is applied.

    Attributes:
        whole: The mean over the array and the whole band, at the middle of the pilot symbols.
        inside: The same over ``span`` alone.
        span: The subcarriers from the device's first pilot to its last.
        growth: ``(a, b)``. At ``x`` symbols from the middle of the pilots, the error is
            ``1 + a x^2 + b x^4`` times as large.
        between: What is added in a symbol that holds no pilot, if the response jumps from one
            pilot symbol to the next.
    """

    whole: float
    inside: float
    span: range
    growth: tuple[float, float] = (0.0, 0.0)
    between: float = 0.0

    def scaled(self, factor: float) -> "ErrorBar":
        """This error bar in other units."""
        errors = self.whole * factor, self.inside * factor
        return ErrorBar(*errors, self.span, self.growth, self.between * factor)

    def widened(self, error: float, inside: float | None = None) -> "ErrorBar":
        """This error bar with more error over the band; and as much, by default, over ``span``."""
        errors = self.whole + error, self.inside + (error if inside is None else inside)
        return ErrorBar(*errors, self.span, self.growth, self.between)

    def ageing(self, system: System, symbol: float) -> float:
        """How many times the error at a symbol exceeds that at the middle of the pilots."""
        apart = (symbol - system.symbols[system.pilots.any(axis=0)].mean()) ** 2
        return 1 + self.growth[0] * apart + self.growth[1] * apart**2

    def over_the_band(self, band: int, channel_power: float) -> np.ndarray:
        """(B,) errors whose mean is ``whole``.

        Beyond the pilots the error grows with the square of the distance, and levels off where the
        estimate and the channel have nothing in common.
        """
        subcarriers = np.arange(band)
        apart = np.maximum(self.span[0] - subcarriers, subcarriers - self.span[-1]).clip(0) ** 2.0
        if not apart.any() or (excess := self.whole - self.inside) <= 0:
            return np.full(band, self.whole)
        from scipy import optimize  # slow to import, and only guard bands need it

        most = max(2 * channel_power, 1.5 * excess / np.mean(apart > 0))

        def rise(log_reach: float) -> np.ndarray:
            return most * apart / (apart + np.exp(log_reach))

        return self.inside + rise(optimize.brentq(lambda x: rise(x).mean() / excess - 1, -9, 700))
