"""5G NR uplink pilots and OFDM symbols, from the formulas of 3GPP TS 38.211.

Pilots come as an (N, symbols, B) grid for ``System.from_grid``, or for a Scenario's ``pilots``.
Devices first take the orthogonal resources, and then further roots or scrambling identities. All
the formulas are in this file, and the tables in ``tables.py``.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.coding.scrambling import gold
from pymanopt_mras.errors import InputError, Note, warn_of
from pymanopt_mras.samples.ofdm import Ofdm
from .tables import PRACH_ROOTS_839, PRACH_SHIFTS, PRACH_SHIFTS_AT_5_KHZ, SRS_BLOCKS

__all__ = ["dmrs", "ofdm", "prach", "srs"]

_SRS_SHIFTS = {2: 8, 4: 12, 8: 6}  # the cyclic shifts of each comb, table 6.4.1.4.2-1
_GROUPS = 30  # of low-PAPR base sequences
_SHORTEST_SRS = 36  # subcarriers; shorter sequences come from tables that this module lacks


def srs(
    num_devices: int,
    num_subcarriers: int,
    *,
    comb: int = 2,
    cyclic_shifts: int | None = None,
    comb_offsets: int = 1,
    first_group: int = 0,
    resource_blocks: int | None = None,
    first_subcarrier: int = 0,
) -> np.ndarray:
    """Sounding reference signals (clause 6.4.1.4), in one symbol.

    Devices run through the cyclic shifts, then the comb's offsets, then the sequence groups.
    ``num_delays`` may be at most ``num_subcarriers / (comb * cyclic_shifts)``.

    Args:
        num_devices: N.
        num_subcarriers: B. The sequence must have at least 36 subcarriers: NR's shorter ones are
            missing here.
        comb: 2, 4 or 8.
        cyclic_shifts: How many are used, evenly spaced. All by default: 8, 12 or 6.
        comb_offsets: How many of the comb's offsets are used.
        first_group: The sequence group u of device 0, from 0 to 29.
        resource_blocks: m_SRS, its width. A carrier of 273, 106, 66 or 51 blocks has at most 272,
            104, 64 or 48. By default it reaches to the band's end. A warning says if NR has no
            such width.
        first_subcarrier: Where it starts.

    Returns:
        (N, 1, B).
    """
    if (comb := checks.integer("comb", comb, 2, 8)) not in _SRS_SHIFTS:
        raise InputError(f"comb is {comb}; NR has 2, 4 and 8")
    short = (
        f"NR's sequences of fewer than {_SHORTEST_SRS} subcarriers are missing from this package"
    )
    band = checks.integer("num_subcarriers", num_subcarriers, _SHORTEST_SRS * comb, why=short)
    most = _SRS_SHIFTS[comb]
    shifts = checks.integer("cyclic_shifts", most if cyclic_shifts is None else cyclic_shifts, 1)
    if most % shifts:
        raise InputError(f"cyclic_shifts is {shifts}; on a comb of {comb} it must divide {most}")
    offsets = checks.integer("comb_offsets", comb_offsets, 1, comb)
    first = checks.integer("first_group", first_group, 0, _GROUPS - 1)
    grid = _blank(num_devices, 1, band, shifts * offsets * _GROUPS)
    start = checks.integer("first_subcarrier", first_subcarrier, 0, band - _SHORTEST_SRS * comb)
    width = band - start
    if resource_blocks is not None:
        why = f"it must fit in the band, and {short}"
        width = 12 * checks.integer("resource_blocks", resource_blocks, 3 * comb, width // 12, why)
    if width // comb * comb / 12 not in SRS_BLOCKS:
        advice = f"give nr.srs resource_blocks={widest_srs(width)}"
        if 12 * widest_srs(width) < _SHORTEST_SRS * comb:
            least = min(x for x in SRS_BLOCKS if 12 * x >= _SHORTEST_SRS * comb)
            advice = f"{short}, so use {least} blocks, which are {12 * least} subcarriers"
        _warn(
            f"NR has no SRS of {width / 12:.4g} resource blocks, so no real device sends this "
            f"sequence; {advice}"
        )
    places = np.arange(width // comb)
    prime = next(n for n in range(len(places) - 1, 1, -1) if is_prime(n))
    for device, row in enumerate(grid):
        group, offset, shift = np.unravel_index(device, (_GROUPS, offsets, shifts))
        root = math.floor(prime * ((first + group) % _GROUPS + 1) / 31 + 0.5)
        turns = np.exp(2j * np.pi * shift * places / shifts)
        row[0, start + offset + comb * places] = turns * zadoff_chu(root, prime, places % prime)
    return grid


def widest_srs(num_subcarriers: int) -> int:
    """In resource blocks; 0 if none fits."""
    return max((blocks for blocks in SRS_BLOCKS if 12 * blocks <= num_subcarriers), default=0)


def prach(
    num_devices: int,
    num_subcarriers: int,
    *,
    shift: int,
    length: int = 139,
    roots: Sequence[int] | None = None,
) -> np.ndarray:
    """Random-access preambles of the unrestricted set (clause 6.3.3.1), mid-band, in one symbol.

    Each root gives ``length // shift`` preambles. ``num_delays`` may be at most
    ``shift * num_subcarriers / length``.

    Args:
        num_devices: N.
        num_subcarriers: B, at the preambles' own subcarrier spacing.
        shift: N_CS, the samples of the sequence between two preambles of one root; 0 for one
            preamble a root. A warning says if NR has no such shift.
        length: 139, 571, 839 or 1151.
        roots: The physical roots u, in order. By default the standard's order.

    Returns:
        (N, 1, B).
    """
    if (length := checks.integer("length", length, 1)) not in PRACH_SHIFTS:
        raise InputError(f"length is {length}; NR has {', '.join(map(str, PRACH_SHIFTS))}")
    band = checks.integer("num_subcarriers", num_subcarriers, length, why="the preamble's length")
    shift = checks.integer("shift", shift, 0, length) or length
    if shift % length not in PRACH_SHIFTS[length] + PRACH_SHIFTS_AT_5_KHZ * (length == 839):
        _warn(f"no NR cell has shift={shift} at length {length}; it has {PRACH_SHIFTS[length]}")
    lower = np.array(PRACH_ROOTS_839) if length == 839 else np.arange(1, (length + 1) // 2)
    order = np.column_stack([lower, length - lower]).ravel()
    if roots is not None:
        order = checks.indices("roots", roots, length - 1, 1) + 1
    grid = _blank(num_devices, 1, band, len(order) * (length // shift))
    root, number = np.divmod(np.arange(len(grid))[:, None], length // shift)
    samples = zadoff_chu(order[root], length, (np.arange(length) + number * shift) % length)
    start = (band - length) // 2
    grid[:, 0, start : start + length] = np.fft.fft(samples, norm="ortho")
    return grid


def dmrs(
    num_devices: int,
    num_subcarriers: int,
    *,
    config_type: int = 1,
    double: bool = False,
    positions: Sequence[int] = (2,),
    first_id: int = 0,
    slot: int = 0,
) -> np.ndarray:
    """PUSCH demodulation reference signals without transform precoding (clause 6.4.1.1).

    Devices run through the antenna ports, then the scrambling identities. Type 1 has 4 ports and
    type 2 has 6; twice as many on double symbols. The grid has the 14 symbols of a slot.

    Args:
        num_devices: N.
        num_subcarriers: B, from the first subcarrier of common resource block 0.
        config_type: 1, a comb of two, or 2, two adjacent subcarriers in every six.
        double: Whether each position has two symbols, with a cover code in time.
        positions: The symbols that hold pilots, or the first of each pair.
        first_id: The scrambling identity N_ID of device 0.
        slot: Its number in the frame.

    Returns:
        (N, 14, B).
    """
    config_type = checks.integer("config_type", config_type, 1, 2)
    band = checks.integer("num_subcarriers", num_subcarriers, 12, why="one resource block")
    starts = checks.indices("positions", positions, 14 - bool(double))
    if double and (np.diff(np.sort(starts)) < 2).any():
        raise InputError(f"positions is {starts.tolist()}; double symbols may not overlap")
    first = checks.integer("first_id", first_id, 0, 2**16 - 1)
    slot = checks.integer("slot", slot, 0)
    groups, covers = 1 + config_type, 1 + bool(double)
    grid = _blank(num_devices, 14, band, 2 * groups * covers * (2**16 - first))
    pair, second = np.divmod(np.arange(2 * (band // (2 * groups))), 2)
    for device, row in enumerate(grid):
        identity, in_time, group, in_frequency = np.unravel_index(
            device, (2**16, covers, groups, 2)
        )
        within = 2 * second + group if config_type == 1 else second + 2 * group
        for start in starts.tolist():
            for step in range(covers):
                twice = 2 * (first + int(identity))
                seed = (2**17 * (14 * slot + start + step + 1) * (twice + 1) + twice) % 2**31
                signs = 1.0 - 2 * gold(seed, 2 * len(pair))
                cover = (-1) ** (in_frequency * second + in_time * step)
                values = cover * (signs[::2] + 1j * signs[1::2]) / np.sqrt(2)
                row[start + step, 2 * groups * pair + within] = values
    return grid


def ofdm(
    *, subcarrier_spacing_hz: float, fft_size: int, carrier_hz: float, first_symbol: int = 0
) -> Ofdm:
    """NR's normal cyclic prefixes (clause 5.3.1), and its phase for each symbol (clause 5.4).

    Args:
        subcarrier_spacing_hz: 15 kHz times a power of two, up to 960 kHz.
        fft_size: A multiple of 128, so that each prefix is a whole number of samples.
        carrier_hz: The sender restarts its carrier's phase in each symbol. Give 0 for a waveform
            that lacks this term.
        first_symbol: The place of the system's symbol 0 in its subframe: 14 times the number of
            its slot there, plus its number in the slot.

    Returns:
        The :class:`~pymanopt_mras.Ofdm`, with its sample rate.
    """
    spacing = checks.number("subcarrier_spacing_hz", subcarrier_spacing_hz)
    if (slots := spacing / 15e3) not in (1, 2, 4, 8, 16, 32, 64):
        raise InputError(
            f"subcarrier_spacing_hz is {spacing:g}; NR has 15e3 times a power of two, up to 960e3"
        )
    if (size := checks.integer("fft_size", fft_size, 128)) % 128:
        raise InputError(f"fft_size is {size}; NR's prefixes need a multiple of 128")
    symbols = np.arange(14 * int(slots))
    first = checks.integer("first_symbol", first_symbol, 0, len(symbols) - 1, "one subframe")
    prefixes = size // 128 * (9 + int(slots) * (symbols % (7 * slots) == 0))
    ends = np.cumsum(prefixes) + size * symbols  # of the prefixes, from the subframe's start
    cycles = checks.number("carrier_hz", carrier_hz, 0) / (size * spacing) * ends % 1
    return Ofdm(
        size,
        np.roll(prefixes, -first),
        symbol_phases=np.roll(-2 * np.pi * cycles, -first),
        sample_rate_hz=size * spacing,
    )


def zadoff_chu(root: int | np.ndarray, prime: int, index: np.ndarray) -> np.ndarray:
    """``exp(-j pi root index (index + 1) / prime)``, with the phase reduced exactly."""
    return np.exp(-2j * np.pi * (root * (index * (index + 1) // 2 % prime) % prime) / prime)


def is_prime(number: int) -> bool:
    """Whether a number is prime, by trial division."""
    return all(number % factor for factor in range(2, math.isqrt(number) + 1))


def _warn(text: str) -> None:
    warn_of([Note("not-nr", text)], depth=2)


def _blank(num_devices: int, symbols: int, band: int, most: int) -> np.ndarray:
    count = checks.integer("num_devices", num_devices, 1, most, "the distinct pilots of this kind")
    checks.within_limit("the pilot grid", count, symbols, band)
    return np.zeros((count, symbols, band), dtype=complex)
