"""``mras estimate``."""

import argparse
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import checks
from ..arrays import power
from ..files.capture import load_capture, load_truth
from ..files.header import SIZES
from ..files.results import save_result
from ..files.writing import check_writable, index_base_for, is_matlab
from ..methods import COMMON_OPTIONS, DEFAULT_METHOD, METHODS, known_options
from ..metrics import activity_errors, decibels, nmse
from ..result import Result
from .arguments import add_output_flags, flag, given, pairs, value
from .progress import shown_if_slow
from .slots import each_slot, timed

_HELP = {
    "rank": "clusters per device, for rg-mras and rc-mras (default: 2)",
    "noise_variance": "of one received entry (default: estimated)",
    "false_alarm_rate": "of the significance test, for each device (default: 1e-6)",
    "threshold": "detect by the paper's rule, with this v1",
}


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
    for name in SIZES:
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
    settings |= given(options, COMMON_OPTIONS) | {"method": method}
    jobs = None if options.jobs is None else checks.integer("--jobs", options.jobs, 1)
    base = index_base_for(is_matlab(options.output), options.index_base)
    check_writable(options.output, [options.capture])
    capture = load_capture(
        options.capture,
        names=pairs("--var", options.var),
        index_base=options.index_base,
        sizes=given(options, SIZES),
        iq=options.iq,
    )
    slots: list[dict[str, Any]] = []

    def noted(result: Result, seconds: float) -> Result:
        slots.append(_describe(result, base) | {"seconds": seconds})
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
        print((f"slot {number}: " if "slots" in summary else "") + _sentence(method, slot, base))
    print(f"wrote {options.output}")


def _describe(result: Result, base: int) -> dict[str, Any]:
    gains, expected = result.antenna_gains, None
    if result.error_variance is not None:
        powers = np.array([power(result.channel(n)).mean() for n in result.active])
        shares = result.error_variance / np.maximum(result.error_variance + powers, 1e-300)
        expected = [decibels(share) for share in shares]
    return {
        "active": (result.active + base).tolist(),
        "noise_variance": result.noise_variance,
        "stop_reason": result.stop_reason.value,
        "warnings": list(result.warnings),
        "expected_nmse_db": expected,
        "frequency_offsets": result.frequency_offsets.tolist(),
        "antenna_gains_db": None if gains is None else [decibels(x) for x in power(gains)],
        "antenna_phases_deg": None if gains is None else np.angle(gains, deg=True).tolist(),
        "dead_antennas": (result.dead_antennas + base).tolist(),
        "noisy_columns": (result.noisy_columns + base).tolist(),
        "interferer_directions": result.interferer_directions.tolist(),
    }


def _findings(slot: dict[str, Any], base: int) -> Iterator[str]:
    """A line for each thing that the estimate has to say beyond the active set."""

    def by_device(values: list[float], form: str) -> str:
        return ", ".join(f"{n}: {x:{form}}" for n, x in zip(slot["active"], values, strict=True))

    if slot["expected_nmse_db"]:
        yield f"expected NMSE in dB, by device: {by_device(slot['expected_nmse_db'], '.1f')}"
    if any(slot["frequency_offsets"]):
        yield f"frequency offsets in cycles a symbol: {by_device(slot['frequency_offsets'], '.4f')}"
    if slot["dead_antennas"]:
        yield f"dead antennas: {slot['dead_antennas']}"
    if slot["antenna_gains_db"]:
        dead = np.array(slot["dead_antennas"], dtype=int) - base
        levels, phases = (
            np.delete(slot[key], dead) for key in ("antenna_gains_db", "antenna_phases_deg")
        )
        yield (
            f"the live antennas' gains differ by {levels.std():.2f} dB and {phases.std():.1f} "
            "degrees rms; the result has them as antenna_gains"
        )
    if slot["noisy_columns"]:
        yield f"columns discounted for their noise: {slot['noisy_columns']}"
    for direction in slot["interferer_directions"]:
        yield f"interference discounted from the direction {np.round(direction, 2).tolist()}"


def _sentence(method: str, slot: dict[str, Any], base: int) -> str:
    text = (
        f"{method} found {len(slot['active'])} active: {slot['active']}; noise variance "
        f"{slot['noise_variance']:.3g}; stopped at {slot['stop_reason']} "
        f"after {slot['seconds']:.2f} s"
    )
    text = "\n".join([text, *_findings(slot, base)])
    if "aer" in slot:
        error = "" if slot["nmse_db"] is None else f"NMSE {slot['nmse_db']:.1f} dB, "
        text += (
            f"\nagainst the file's truth: {error}AER {slot['aer']:.3f} "
            f"(miss {slot['miss_rate']:.3f}, false alarm {slot['false_alarm_rate']:.3f})"
        )
    return text
