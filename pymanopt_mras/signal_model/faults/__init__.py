"""What a capture can hold without anyone having said so: one class for each fault."""

from .antenna_delays import AntennaDelays
from .band import BandStep
from .base import LONG_PILOT, RARITY, Explanation, Fault, Slot
from .chains import UnequalChains
from .distortion import Distortion
from .gains import AntennaGains
from .image import Image
from .motion import Motion
from .near_field import NearField
from .noise import Interferer, NoisyColumns
from .senders import SenderDistortion
from .symbols import SymbolResponse
from .unmeasured import Unmeasured

# The simulator draws them in this order.
FAULTS: tuple[type[Fault], ...] = (
    AntennaGains,
    NoisyColumns,
    Interferer,
    UnequalChains,
    SymbolResponse,
    AntennaDelays,
    BandStep,
    Distortion,
    SenderDistortion,
    Image,
    Unmeasured,
    Motion,
    NearField,
)

__all__ = ["FAULTS", "LONG_PILOT", "RARITY", "Explanation", "Fault", "Motion", "NearField", "Slot"]
