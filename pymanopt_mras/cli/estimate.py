"""``mras estimate``."""

import argparse
import json
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from .. import checks
from ..files.capture import load_capture, load_truth
from ..files.header import SIZES
from ..files.results import save_result
from ..files.writing import check_writable, index_base_for, is_matlab
from ..methods import COMMON_OPTIONS, DEFAULT_METHOD, METHODS, known_options
from ..metrics import activity_errors, nmse
from ..result import Result
from .arguments import add_output_flags, flag, given, pairs, value
from .findings import describe, sentences
from .progress import shown_if_slow
from .slots import each_slot, timed

_HELP = {
    "rank": "clusters per device, for rg-mras and rc-mras (default: 2)",
    "noise_variance": "of one received entry (default: estimated)",
    "false_alarm_rate": "of the significance test, for each device (default: 1e-6)",
    "threshold": "detect by the paper's rule, with this v1",
}

_OVERRIDES = (*SIZES, "first_delay")


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("estimate", help="find the devices and channels in a capture")
    parser.add_argument("capture", help="a .npz, .mat or HDF5 file")
    add_output_flags(parser)
    parser.add_argument(
        "--method", default=DEFAULT_METHOD, help=f"{', '.join(METHODS)} (default: the first)"
    )
    for name in COMMON_OPTIONS:
        parser.add_argument(flag(name), type=float, metavar="X", help=_HELP[name])
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one of the method's own options, as in model=rays",
    )
    parser.add_argument(
        "--faults",
        nargs="*",
        metavar="NAME",
        help="seek only these faults of the radios, or none if no name follows (default: all)",
    )
    for name in _OVERRIDES:
        parser.add_argument(flag(name), type=float, metavar="N", help="in place of the file's")
    parser.add_argument(
        "--iq",
        action=argparse.BooleanOptionalAction,
        help="whether a last axis of 2 in real data holds (I, Q) pairs (default: for integers)",
    )
    parser.add_argument(
        "-j", "--jobs", type=int, help="workers for a stack of slots (default: all cores)"
    )
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    method = checks.choice("method", options.method, METHODS)
    settings = {name: value(text) for name, text in pairs("--option", options.option).items()}
    for name in settings:
        checks.choice(f"{method} option", name, known_options(method))
    settings |= given(options, (*COMMON_OPTIONS, "faults")) | {"method": method}
    jobs = None if options.jobs is None else checks.integer("--jobs", options.jobs, 1)
    base = index_base_for(is_matlab(options.output), options.index_base)
    check_writable(options.output, [options.capture])
    capture = load_capture(
        options.capture,
        names=pairs("--var", options.var),
        index_base=options.index_base,
        sizes=given(options, _OVERRIDES),
        iq=options.iq,
    )
    slots: list[dict[str, Any]] = []

    def noted(result: Result, seconds: float) -> Result:
        slots.append(describe(result, base) | {"seconds": seconds})
        return result

    summary: dict[str, Any] = {
        "method": method,
        "output": options.output,
        "input_index_base": capture.index_base,
        "index_base": base,
    }
    results: Result | Iterator[Result]
    if capture.received.ndim == 3:
        solved = each_slot(capture.system, capture.received, settings, jobs)
        results = (noted(*each) for each in tqdm(solved, total=len(capture.received), unit="slot"))
        summary["slots"] = slots
    else:
        with shown_if_slow(method):
            results = noted(*timed(capture.system, capture.received, settings))
        if (truth := load_truth(options.capture, capture)) is not None:
            errors = activity_errors(truth, results)
            slots[0] |= vars(errors) | {"aer": errors.aer}
            slots[0]["nmse_db"] = nmse(truth, results) if len(truth.active) else None
        summary |= slots[0]
    save_result(options.output, results, index_base=base, mat_version=options.mat_version)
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
    print(f"wrote {options.output}")
