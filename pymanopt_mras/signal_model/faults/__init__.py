"""What can be wrong with a capture without anyone having said so: one class for each fault."""

from .base import RARITY, Explanation, Fault, Slot
from .gains import AntennaGains
from .noise import Interferer, NoisyColumns

# The simulator draws them in this order.
FAULTS: tuple[type[Fault], ...] = (AntennaGains, NoisyColumns, Interferer)

__all__ = ["FAULTS", "RARITY", "Explanation", "Fault", "Slot"]
