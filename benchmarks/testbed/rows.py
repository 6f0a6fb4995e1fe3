"""The scoreboard's rows: a small version of each kind of case in docs/benchmarks.md."""

from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mras import planar_array, setting
from testbed.common import CDL, MUNICH, TRACED, UMI, links
from testbed.data_slots import draw_slot
from testbed.problems import random_problem, random_size, small_problem
from testbed.random_recordings import draw_recording
from testbed.recordings import SETS
from testbed.senders import draw_senders


class Row(NamedTuple):
    """One kind of case.

    ``scenario`` is a function of the draw's generator, or the name of a set of recordings.
    ``options`` go to ``estimate``. ``faults`` names those that the draws really have, and is None
    for measured data, whose faults nobody knows.
    """

    scenario: Any
    draws: int
    options: dict
    faults: tuple[str, ...] | None = ()


def _row(draws, name, file=None, faults=(), **changes):
    def scenario(rng):
        return setting(name, **changes, **({"channel": links(file)} if file else {}))

    return Row(scenario, draws, {}, (faults,) if isinstance(faults, str) else faults)


def _guards(rng):
    used = np.isin(np.arange(64), np.r_[6:32, 33:59])
    grid = (np.exp(0.5j * np.pi * rng.integers(4, size=(8, 1, 64))) * used).astype(complex)
    sizes = {"num_devices": 8, "num_active": 2, "num_subcarriers": 64, "num_delays": 8}
    return setting(
        "small", channel=links(MUNICH), **sizes, num_antennas=1, pilots=grid, max_delay=7, snr_db=15
    )


def _any_problem(rng):
    return random_problem(rng, [links(name) for name in TRACED])


_munich, _umi = partial(_row, name="small", file=MUNICH), partial(_row, name="small", file=UMI)
_EARLY = {"first_arrival": (0, 1)}
_PRACH = {"pilots": "prach", "num_subcarriers": 139, "num_delays": 13, "max_delay": 12}
_PANEL = planar_array(4, 8, polarizations=2)

ROWS = {
    # The paper's channels
    "standard": _row(3, "standard", num_subcarriers=1024),
    "crowded": _row(2, "crowded", num_subcarriers=1024),
    "medium": _row(8, "medium"),
    "short": _row(10, "short"),
    "short-4-clusters": _row(5, "short", num_clusters=4),
    "minimal": _row(10, "minimal"),
    "powers-40-db": _row(6, "medium", power_spread_db=40),
    "snr-minus-10": _row(4, "medium", snr_db=-10),
    "snr-40": _row(6, "medium", snr_db=40),
    "clustered": _row(4, "medium", channel="clustered"),
    "clustered-0-db": _row(5, "minimal", channel="clustered", snr_db=0),
    "scattered": _row(5, "medium", channel="scattered"),
    "off-grid": _row(4, "medium", channel="off-grid", num_active=3, spread=5),
    "nobody": _row(10, "medium", num_active=0),
    "random-sizes": Row(random_size, 12, {}),
    # Flat fading and load
    "flat": _row(6, "flat"),
    "flat-40-of-400": _row(
        3, "flat", num_devices=400, num_active=40, num_antennas=64, pilot_length=48
    ),
    "beams": _row(2, "beams"),
    "massive": _row(2, "massive", MUNICH),
    # Outside channels
    "umi": _row(5, "traced", UMI),
    "cdl-d": _row(4, "traced", CDL),
    "munich": _row(8, "traced", MUNICH),
    "nist": _row(3, "traced", "nist_qd_60ghz", subcarrier_spacing=960e3, num_active=4),
    "umi-25-db": _row(3, "traced", UMI, snr_db=25),
    "munich-25-db": _row(4, "traced", MUNICH, snr_db=25),
    "umi-small": _umi(8),
    "umi-0-db": _umi(8, snr_db=0),
    "cdl-d-30-db": _row(4, "small", CDL, snr_db=30),
    "late-paths": _row(6, "traced", MUNICH, num_delays=16),
    "powers-30-db": _munich(8, power_spread_db=30),
    "half-the-antennas": _row(6, "small", CDL, num_sampled_antennas=16),
    "measured-64": _row(1, "measured", "kul_lab64", num_active=3, pilot_length=50, faults=None),
    "measured-16": _row(4, "measured", "kul_nomadic16", num_active=4, faults=None),
    # Pilots
    "contiguous": _munich(8, subcarrier_layout="contiguous"),
    "comb-across-dc": _munich(8, subcarrier_layout="comb-across-dc", max_delay=None),
    "pairs": _munich(8, subcarrier_layout="pairs", max_delay=None),
    "srs": _munich(6, pilots="srs", num_subcarriers=288, **_EARLY),
    "prach": _munich(6, **_PRACH, **_EARLY),
    "dmrs": _munich(4, pilots="dmrs-1", **_EARLY),
    "offsets": _munich(6, symbols=4, pilot_length=128, max_frequency_offset=0.05),
    "one-antenna": _munich(12, num_antennas=1, num_active=2, snr_db=15),
    "guards": Row(_guards, 12, {}),
    # Receivers
    "panel": _row(6, "small", "umi_panel_28ghz", **_PANEL, num_active=2),
    "hybrid": _munich(5, symbols=4, combiner=8, pilot_length=128),
    "squint": _munich(4, carrier_hz=10 * 256 * 120e3),
    "hybrid-cdl-d": _row(3, "small", CDL, symbols=4, combiner=8, pilot_length=128),
    "squint-umi": _umi(2, carrier_hz=10 * 256 * 120e3),
    "gain-errors-umi": _umi(3, phase_error_deg=10, gain_error_db=1, faults="antenna-gains"),
    "gain-errors": _munich(6, phase_error_deg=5, gain_error_db=0.5, faults="antenna-gains"),
    "dead-antennas": _munich(6, num_dead_antennas=2, faults="antenna-gains"),
    "random-phases": _munich(5, phase_error_deg=360, gain_error_db=1, faults="antenna-gains"),
    "spur": _munich(6, spur_db=40, faults="noisy-columns"),
    "interferer": _munich(6, interferer_db=20, faults="interferer"),
    "flat-interferer": _row(
        6, "flat", num_active=4, pilot_length=64, interferer_db=30, faults="interferer"
    ),
    "symbol-phases": _row(3, "radio", MUNICH, symbol_phase_deg=360, faults="symbol-response"),
    "antenna-delays": _row(3, "radio", MUNICH, antenna_delay=0.25, faults="antenna-delays"),
    "hot-chain": _row(3, "radio", MUNICH, hot_chain_db=20, faults="unequal-chains"),
    "clipping": _row(3, "near-far", MUNICH, sender_clipping=2, faults="distortion"),
    # Motion and the near field
    "moving": _row(2, "moving", MUNICH),
    "moving-umi": _row(2, "moving", UMI),
    "near": _row(2, "near", num_antennas=128, distance=(300, 1200)),
    "near-256": _row(3, "near"),
    "polar": _row(4, "polar"),
    # Random problems
    "random-small": Row(small_problem, 40, {}),
    "random": Row(_any_problem, 24, {}),
    # Real recordings, scored on hidden subcarriers
    **{f"air-{name}": Row(name, count, {}, None) for name, count in SETS.items()},
}


def _slot(name):
    def draw(rng):
        trial = draw_slot(name, rng)
        bits = dict(zip(trial.active.tolist(), trial.bits, strict=True))
        told = {"modulation": trial.modulation}
        return SimpleNamespace(
            system=trial.system, ofdm=None, grid=trial.grid, bits=bits, told=told
        )

    return draw


def _senders(*effects):
    return partial(draw_senders, effects=effects)


# From a grid or from time samples, to bits or to bursts. Each has its draw, and their number.
CHAINS = {
    "bits-plain": (_slot("plain"), 3),
    "bits-weak": (_slot("QPSK at -10 dB"), 3),
    "bits-crowded": (_slot("QPSK, 8 devices on 8 antennas"), 4),
    "bits-moving": (_slot("30 km/h"), 3),
    "bits-alike": (_slot("measured channels that are much alike"), 2),
    "bits-small": (_senders(), 20),
    "bits-boosted": (_senders("boosted pilots", "guard bands"), 12),
    "bits-timing": (_senders("a timing step", "tracking pilots"), 12),
    "bits-oscillators": (_senders("own oscillators", "a recording"), 12),
    "bursts": (draw_recording, 40),
}
