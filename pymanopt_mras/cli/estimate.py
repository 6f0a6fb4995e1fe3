"""``mras estimate``."""

import argparse
import json
from dataclasses import replace
from typing import Any

import numpy as np

from pymanopt_mras.errors import InputError
from pymanopt_mras.files.capture import Capture, read_capture
from pymanopt_mras.simulation.metrics import activity_errors, bit_errors, count_packets, nmse
from pymanopt_mras.simulation.saved_truth import load_payloads, load_truth
from .arguments import given, pairs
from .findings import sentences
from .slots import Outcome
from .solver_flags import OVERRIDES, add_solver_flags
from .solving import Solver


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("estimate", help="find the devices and channels in a capture")
    parser.add_argument("capture", help="a .npz, .mat or HDF5 file")
    add_solver_flags(parser)
    parser.add_argument(
        "--iq",
        action=argparse.BooleanOptionalAction,
        help="whether a last axis of 2 in real data holds (I, Q) pairs (default: for integers)",
    )
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    solver = Solver(options, [options.capture])
    method, base, slots = solver.method, solver.base, solver.summaries
    names, sizes = pairs("--var", options.var), given(options, OVERRIDES)
    capture = read_capture(
        options.capture, names, options.index_base, sizes, options.iq, keep_bad_slots=True
    )
    system, received, grid = capture.system, capture.received, None
    solver.take_format(system, capture.data_format)
    if solver.data_format is not None:
        if (grid := capture.grid) is None:
            raise InputError(
                f"{options.capture} holds only the pilots; to read data it needs the variable "
                f"grid, of shape ({system.received_shape[0]}, symbols, {system.num_subcarriers})"
            )
        solver.data_format.layout(system, np.arange(1), grid.shape[-2])  # refuses a bad one now
    solver.take_packets(system, capture.packet_values, None if grid is None else grid.shape[-2])
    summary: dict[str, Any] = {
        "method": method,
        "output": options.output,
        "input_index_base": capture.index_base,
        "index_base": base,
    }
    if received.ndim == 3:
        solver.check_settings(system)
        grids = [None] * len(received) if grid is None else grid
        solver.solve_each(system, zip(received, grids, strict=True), len(received), "slot")
        summary["slots"] = slots
    else:
        outcome = solver.solve_one(system, (received, grid))
        slots[0] |= _against_the_truth(options.capture, capture, outcome)
    for slot, sent in zip(slots, load_payloads(options.capture, len(slots)) or (), strict=False):
        slot |= _lost_packets(slot, sent, base)
    summary |= {} if "slots" in summary else slots[0]
    if options.json:
        print(json.dumps(summary))
        return solver.status
    print(capture.system)
    print(
        f"indices count from {capture.index_base} in the capture, "
        f"and from {base} here and in the result"
    )
    for number, slot in enumerate(slots, base):
        print((f"slot {number}: " if "slots" in summary else "") + sentences(method, slot, base))
    print(solver.written)
    return solver.status


def _lost_packets(slot: dict[str, Any], sent: dict[int, bytes], base: int) -> dict[str, int]:
    if "packets" not in slot:
        return {}
    heard = {each["device"] - base: bytes.fromhex(each["hex"]) for each in slot["packets"]}
    return {f"packets_{name}": count for name, count in vars(count_packets(sent, heard)).items()}


def _against_the_truth(path: str, capture: Capture, outcome: Outcome) -> dict[str, Any]:
    """The errors, if the file has a truth."""
    if (truth := load_truth(path, capture)) is None or outcome.result is None:
        return {}
    errors = activity_errors(truth, outcome.result)
    found = vars(errors) | {"aer": errors.aer}
    found["nmse_db"] = nmse(truth, outcome.result) if len(truth.active) else None
    if outcome.data is None or truth.bits is None:
        return found
    # The file's rows are padded with zeros to one length.
    counts = dict(zip(outcome.data.devices.tolist(), map(len, outcome.data.bits), strict=True))
    bits = [row[: counts.get(n)] for n, row in zip(truth.active.tolist(), truth.bits, strict=True)]
    if any(row[len(own) :].any() for row, own in zip(truth.bits, bits, strict=True)):
        return found  # the flags describe less data than the file's
    try:
        wrong = bit_errors(replace(truth, bits=bits), outcome.data)
    except InputError:  # or more
        return found
    return found | {"bit_errors": wrong.errors, "ber": wrong.ber}
