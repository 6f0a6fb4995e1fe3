"""``mras estimate``."""

import argparse
import json
from collections.abc import Iterator
from typing import Any

from ..files.capture import load_capture, load_truth
from ..files.results import save_result
from ..metrics import activity_errors, nmse
from ..result import Result
from .arguments import given, pairs
from .findings import sentences
from .solving import OVERRIDES, Solver, add_solver_flags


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


def _run(options: argparse.Namespace) -> None:
    solver = Solver(options, [options.capture])
    method, base, slots = solver.method, solver.base, solver.summaries
    capture = load_capture(
        options.capture,
        names=pairs("--var", options.var),
        index_base=options.index_base,
        sizes=given(options, OVERRIDES),
        iq=options.iq,
    )
    summary: dict[str, Any] = {
        "method": method,
        "output": options.output,
        "input_index_base": capture.index_base,
        "index_base": base,
    }
    results: Result | Iterator[Result]
    if capture.received.ndim == 3:
        results = solver.each(capture.system, capture.received, "slot")
        summary["slots"] = slots
    else:
        results = solver.one(capture.system, capture.received)
        if (truth := load_truth(options.capture, capture)) is not None:
            errors = activity_errors(truth, results)
            slots[0] |= vars(errors) | {"aer": errors.aer}
            slots[0]["nmse_db"] = nmse(truth, results) if len(truth.active) else None
        summary |= slots[0]
    save_result(options.output, results, index_base=base, mat_version=options.mat_version)
    solver.draw("slot")
    if options.json:
        print(json.dumps(summary))
        return
    print(capture.system)
    print(
        f"indices count from {capture.index_base} in the capture, "
        f"and from {base} here and in the result"
    )
    for number, slot in enumerate(slots, base):
        print((f"slot {number}: " if "slots" in summary else "") + sentences(method, slot, base))
    print("wrote " + " and ".join(filter(None, (options.output, options.plot))))
