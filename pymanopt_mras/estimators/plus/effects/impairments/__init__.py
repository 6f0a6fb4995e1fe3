"""What radios do to a capture, as three families. Each member is a row of its family's table."""

from . import starts
from .additive import Additive, iq_image
from .basis import Index
from .chains import by_antenna
from .distortion import along_devices
from .interferer import by_direction
from .noise import Noise, by_column
from .pieces import Pieces
from .response import Response
from .senders import along_channels
from .values import Part, Values

_ALL = Part.GAIN | Part.PHASE | Part.DELAY

RESPONSES = (
    Response(
        "symbol-response",
        Index.SYMBOL,
        Values(_ALL, "symbol_gains", "symbol_delays"),
        starts.one_symbol,
    ),
    Response(
        "antenna-symbol-response",
        Index.ANTENNA | Index.SYMBOL,
        Values(_ALL, "antenna_symbol_gains", "antenna_symbol_delays"),
        starts.one_symbol,
    ),
    Response(
        "device-symbol-response",
        Index.DEVICE | Index.SYMBOL,
        Values(_ALL, "device_symbol_gains", "device_symbol_delays"),
        starts.one_symbol,
    ),
    Response(
        "antenna-gains",
        Index.ANTENNA,
        Values(Part.GAIN | Part.PHASE, "antenna_gains"),
        starts.agreed_gains,
    ),
    Response(
        "antenna-delays",
        Index.ANTENNA,
        Values(Part.DELAY, "antenna_gains", "antenna_delays", beside=Part.PHASE),
        starts.agreed_delays,
    ),
    Response("band-step", Index.SUBCARRIER, Pieces(0, "subcarrier_gains"), starts.sharper_step),
    Response("band-response", Index.SUBCARRIER, Pieces(1, "band_response"), starts.bare_power),
)
ADDITIVES = (Additive("iq-image", iq_image, "iq_image_db"),)
NOISES = (
    Noise("noisy-columns", by_column),
    Noise("unequal-chains", by_antenna),
    Noise("distortion", along_devices),
    Noise("distortion", along_channels),
    Noise("interferer", by_direction),
)
# In the order in which they are tried. An interferer can absorb all that arrives from one
# direction, a device's distortion included, so it comes after the other noises.
TABLES = (RESPONSES, ADDITIVES, NOISES[:-1], NOISES[-1:])
