"""A quotient manifold for Pymanopt, and activity detection and channel estimation built on it.

The public interface is what this module, ``nr``, ``theory``, ``plots`` and ``experiments`` list
in ``__all__``. Every other module is private.
"""

from . import nr, theory
from .access_point.memory.memory import Memory
from .access_point.point import AccessPoint
from .access_point.reception import Reception
from .detection.result import Result
from .detection.solution import StopReason
from .errors import InputError, MrasWarning
from .estimators.estimation import estimate, estimate_groups
from .estimators.methods import METHODS
from .estimators.paper.any_operator import sparse_low_rank, sparse_low_rank_problem
from .estimators.paper.lifted import lifted_problem, result_from_point, spectral_start
from .files.capture import Capture, load_capture
from .files.capture_writing import save_capture
from .files.memory import load_memory, save_memory
from .files.recordings import load_samples
from .files.results import load_data, load_result, save_result
from .geometry.derivatives import check_gradient, check_hessian
from .geometry.manifold import ComplexNonCompactStiefelQuotient
from .geometry.products import product_preconditioner
from .payload.data import Data
from .payload.detect import detect_data
from .samples.bursts import Burst, find_bursts
from .samples.ofdm import Ofdm, demodulate, modulate
from .signal_model.aperture import planar_array
from .signal_model.modulation import map_bits
from .signal_model.packet import PacketFormat
from .signal_model.paths import Paths
from .signal_model.system import System
from .simulation.cell import simulate_slots
from .simulation.channel_files import load_channels
from .simulation.channel_set import ChannelSet, import_channels
from .simulation.groups import split_devices
from .simulation.metrics import activity_errors, bit_errors, nmse, packet_errors
from .simulation.oracle import oracle_bound
from .simulation.scenario import Scenario
from .simulation.settings import setting
from .simulation.trial import Trial, simulate, simulate_groups
from .version import __version__

__all__ = [
    "METHODS",
    "AccessPoint",
    "Burst",
    "Capture",
    "ChannelSet",
    "ComplexNonCompactStiefelQuotient",
    "Data",
    "InputError",
    "Memory",
    "MrasWarning",
    "Ofdm",
    "PacketFormat",
    "Paths",
    "Reception",
    "Result",
    "Scenario",
    "StopReason",
    "System",
    "Trial",
    "__version__",
    "activity_errors",
    "bit_errors",
    "check_gradient",
    "check_hessian",
    "demodulate",
    "detect_data",
    "estimate",
    "estimate_groups",
    "find_bursts",
    "import_channels",
    "lifted_problem",
    "load_capture",
    "load_channels",
    "load_data",
    "load_memory",
    "load_result",
    "load_samples",
    "map_bits",
    "modulate",
    "nmse",
    "nr",
    "oracle_bound",
    "packet_errors",
    "planar_array",
    "product_preconditioner",
    "result_from_point",
    "save_capture",
    "save_memory",
    "save_result",
    "setting",
    "simulate",
    "simulate_groups",
    "simulate_slots",
    "sparse_low_rank",
    "sparse_low_rank_problem",
    "spectral_start",
    "split_devices",
    "theory",
]
