"""``mras receive``."""

import argparse
import json
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from pymanopt_mras import nr
from pymanopt_mras._helpers import checks
from pymanopt_mras.errors import InputError, MrasWarning, Note, warn_of
from pymanopt_mras.files.capture_system import load_system
from pymanopt_mras.files.header import whole_numbers
from pymanopt_mras.files.packet_format import load_formats
from pymanopt_mras.files.recordings import load_samples
from pymanopt_mras.files.sigmf import files_beside
from pymanopt_mras.files.systems import ofdm_arguments
from pymanopt_mras.files.writing import check_writable, is_matlab
from pymanopt_mras.samples.bursts import Burst, checked_offsets, searched
from pymanopt_mras.samples.causes import listed
from pymanopt_mras.samples.ofdm import Ofdm, check_width, checked_recording, needed_rate
from pymanopt_mras.samples.recording import Samples, resampled
from pymanopt_mras.signal_model.data_layout import mask_of_free_symbols, pilot_symbols
from pymanopt_mras.signal_model.system import MAX_SYMBOLS, System
from .arguments import given, integers, pairs
from .findings import sentences
from .solver_flags import OVERRIDES, add_solver_flags
from .solving import Solver

# Doubts of the search, which are passed on only if some burst is not wholly read.
_SETTLED_BY_PACKETS = ("overlap", "uncertain-offset", "uncertain-sender")


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "receive", help="find the bursts in a recording, and estimate each"
    )
    parser.add_argument(
        "recording",
        nargs="+",
        help="SigMF, WAV, raw IQ, .npy, .npz or .mat; further files are further antennas",
    )
    parser.add_argument("system", help="a capture file, which need not hold received")
    add_solver_flags(parser)
    parser.add_argument(
        "--data-symbols",
        type=int,
        metavar="N",
        help="in a burst, in place of a mask: the first N symbols that have no pilot (default: as "
        "many as were sent)",
    )
    group = parser.add_argument_group("the recording")
    group.add_argument("--sample-type", metavar="TYPE", help="cf32, cf64, ci16, ci8 or cu8, if raw")
    group.add_argument("--sample-rate-hz", type=float, metavar="X", help="in place of the file's")
    group.add_argument(
        "--frequency-offset", type=float, metavar="X", help="the radio's, in subcarriers, if known"
    )
    group.add_argument(
        "--max-offset",
        type=float,
        metavar="X",
        help="the subcarriers to search on each side of that (default: 4 around 0)",
    )
    group.add_argument(
        "--burst-false-alarm-rate",
        type=float,
        default=1e-9,
        metavar="X",
        help="for each sample of noise (default: 1e-9)",
    )
    group = parser.add_argument_group("the OFDM symbols, in place of the system file's variables")
    group.add_argument("--fft-size", type=int, metavar="N")
    group.add_argument(
        "--prefix", type=integers, metavar="N[,N...]", help="in samples, for each symbol in turn"
    )
    group.add_argument(
        "--half-subcarrier-shift", action="store_const", const=True, help="as in LTE"
    )
    group.add_argument(
        "--nr",
        type=float,
        nargs=2,
        metavar=("SPACING_HZ", "CARRIER_HZ"),
        help="use the prefixes and phases of 5G NR",
    )
    parser.set_defaults(run=_run)


def _ofdm(options: argparse.Namespace) -> Ofdm:
    flags = given(options, ("fft_size", "prefix", "half_subcarrier_shift"))
    values = ofdm_arguments(options.system) | flags
    for name in ("fft_size", "prefix")[: 1 if options.nr else 2]:
        if name not in values:
            flag = name.replace("_", "-")
            raise InputError(f"{options.system} has no variable {name}; add it, or give --{flag}")
    if not options.nr:
        return Ofdm(**values)
    if flags.keys() - {"fft_size"}:
        raise InputError("--nr sets the prefixes and has no shift; leave the other flags out")
    spacing, carrier = options.nr
    return nr.ofdm(subcarrier_spacing_hz=spacing, fft_size=values["fft_size"], carrier_hz=carrier)


def _symbols_in_a_burst(options: argparse.Namespace, solver: Solver, system: System) -> int | None:
    """Settle what data is read, and give the length of its grid if anything states that."""
    length = None
    if options.data_symbols is not None:
        if options.data_mask:
            raise InputError("give --data-symbols or --data-mask, not both")
        count = checks.integer("--data-symbols", options.data_symbols, 1, MAX_SYMBOLS)
        length = len(mask_of_free_symbols(pilot_symbols(system), count, system.num_subcarriers))
        solver.told["data_mask"] = None
    data_format, packet_values = load_formats(options.system, pairs("--var", options.var))
    solver.take_format(system, data_format)
    if (both := solver.data_format) is not None:
        if length is None and both.num_symbols:
            length = max(both.num_symbols, int(system.symbols.max()) + 1)
        if length is not None:
            both.layout(system, np.arange(1), length)  # refuses a bad one before the search
    solver.take_packets(system, packet_values, length)
    return length


def _grid(burst: Burst, length: int | None) -> np.ndarray | InputError:
    """A burst whose end cannot be told loses only its data."""
    try:
        return burst.grid(length)
    except InputError as error:
        return error


def _opened(options: argparse.Namespace) -> tuple[Samples, System, Ofdm]:
    """The recording at the rate that the symbols need, and what is sought in it."""
    names, sizes = pairs("--var", options.var), given(options, OVERRIDES)
    reading: dict[str, Any] = given(options, ("sample_type", "sample_rate_hz")) | {
        "variable": names.pop("samples", None)
    }
    samples = load_samples(options.recording, **reading)
    beside = [other for path in options.recording for other in files_beside(Path(path))]
    for output in filter(None, (options.output, options.plot)):
        check_writable(output, beside)
    system = load_system(options.system, names, options.index_base, sizes, len(samples))
    if len(options.recording) == len(samples) == 1 < system.received_shape[0]:
        # In a raw file the antennas take turns.
        samples = load_samples(options.recording, num_antennas=system.received_shape[0], **reading)
    ofdm = _ofdm(options)
    check_width(samples, system, ofdm)
    if (rate := needed_rate(system, ofdm)) and samples.sample_rate_hz:
        samples = resampled(samples, rate)
    return samples, system, ofdm


def _unfound(loud: list[range], symbols: int, ofdm: Ofdm, place: Callable) -> list[Note]:
    """A warning of the loud runs that last as long as a packet's symbols of data."""
    length, size = ofdm.span(symbols).start, ofdm.fft_size
    if not (starts := sorted(place(x.start) for x in loud if -size <= len(x) - length <= 3 * size)):
        return []
    text = (
        f"near {listed(starts)}, the air is loud for as long as a packet lasts, but no pilot "
        "stands out; if a device has sent there, its pilot is too short to be found in a recording"
    )
    return [Note("unnamed", text)]


def _run(options: argparse.Namespace) -> int:
    solver = Solver(options, [*options.recording, options.system])
    with warnings.catch_warnings(record=True) as caught:
        samples, system, ofdm = _opened(options)
    for each in caught:
        warnings.warn(each.message, stacklevel=2)
    recording = checked_recording(samples, system, ofdm)
    offsets = checked_offsets(options.frequency_offset, options.max_offset, ofdm)
    length = _symbols_in_a_burst(options, solver, system)
    solver.check_settings(system)

    def place(sample: int) -> int:
        return round(sample * samples.file_step) + solver.base

    rate = options.burst_false_alarm_rate
    bursts, notes, nearest, loud = searched(recording, system, ofdm, offsets, rate, True, place)
    if not bursts:
        advice = (
            f"{nearest}. Check the sample type and rate, fft_size, prefix and the pilots. If the "
            f"radio may be over {offsets.most + 0.5:g} subcarriers off, or the bursts are no "
            "louder than the noise, give --max-offset or --frequency-offset"
        )
        raise InputError(
            f"no burst of the system's pilots was found in {samples.shape[1]} samples, so nothing "
            f"was written; {'; '.join(notes) or advice}"
        )
    doubts: list[Note] = []
    if solver.point is not None:
        doubts = [note for note in notes if note.code in _SETTLED_BY_PACKETS]
        notes = [note for note in notes if note.code not in _SETTLED_BY_PACKETS]
        notes += _unfound(loud, int(solver.point.packet.is_used.any(axis=1).sum()), ofdm, place)
    warn_of(notes)
    notes = [x.message.args[0] for x in caught if isinstance(x.message, MrasWarning)] + notes

    def standing() -> list[Note]:
        return (
            [] if all(x.get("packets") and not x["warnings"] for x in solver.summaries) else doubts
        )

    def said() -> dict[str, list]:
        every = notes + standing()
        return {"warnings": every, "warning_codes": [note.code for note in every]}

    def more() -> dict[str, Any]:
        starts = np.array([place(burst.start) for burst in bursts])
        return {
            "burst_starts": whole_numbers(starts, is_matlab(options.output)),
            "burst_frequency_offsets": np.array([burst.frequency_offset for burst in bursts]),
        } | {f"recording_{name}": "\n".join(lines) for name, lines in said().items()}

    grids: Iterable = (None if solver.data_format is None else _grid(x, length) for x in bursts)
    grids = grids if solver.point is None else solver.point.grids(bursts)
    slots = zip((burst.received for burst in bursts), grids, strict=True)
    solver.solve_each(system, slots, len(bursts), "burst", more)
    warn_of(standing())
    found = [
        {"start": place(burst.start), "frequency_offset": burst.frequency_offset} | summary
        for burst, summary in zip(bursts, solver.summaries, strict=True)
    ]
    if options.json:
        summary = {"method": solver.method, "output": options.output, "index_base": solver.base}
        print(json.dumps(summary | said() | {"bursts": found}))
        return solver.status
    print(f"{system}\nindices and samples count from {solver.base} here and in the result")
    for number, burst in enumerate(found, solver.base):
        print(
            f"burst {number}, from sample {burst['start']}, with a frequency offset of "
            f"{burst['frequency_offset']:+.3f} subcarriers:\n"
            + sentences(solver.method, burst, solver.base)
        )
    print(solver.written)
    return solver.status
