"""``mras simulate``."""

import argparse
import inspect
import json
import re
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks, ram
from pymanopt_mras.files.capture_writing import capture_variables, grid_variables, sender_variables
from pymanopt_mras.files.data_format import format_variables
from pymanopt_mras.files.packet_format import packet_variables
from pymanopt_mras.files.recordings import check_recording_name, save_samples
from pymanopt_mras.files.systems import ofdm_variables
from pymanopt_mras.files.writing import check_writable, index_base_for, is_matlab, write_variables
from pymanopt_mras.samples.ofdm import needed_rate
from pymanopt_mras.simulation.cell import simulate_slots
from pymanopt_mras.simulation.channel_files import SAMPLE, load_channels
from pymanopt_mras.simulation.recording import default_ofdm, record
from pymanopt_mras.simulation.scenario import Scenario
from pymanopt_mras.simulation.settings import PARAMETERS, SETTINGS, is_file_name, setting
from pymanopt_mras.simulation.trial import Trial, simulate
from .arguments import add_output_flags, flag, given, pairs, value

_DATA_SYMBOLS = 12  # if only a modulation or a payload is given
_COPIES = 6  # of a stack, while it is drawn and written


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("simulate", help="draw a capture, with its truth")
    add_output_flags(parser)
    parser.add_argument(
        "--setting", help=f"{', '.join(SETTINGS)} (default: standard, or traced for a channel file)"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the random draws (default: 0)")
    parser.add_argument(
        "--source", default="mras", help="a channel file's conventions: mras, sionna or deepmimo"
    )
    parser.add_argument(
        "--slots", type=int, metavar="N", help="a stack of slots, whose devices keep their paths"
    )
    parser.add_argument("--no-truth", action="store_true", help="leave the true channels out")
    parser.add_argument(
        "--recording",
        metavar="FILE",
        help="also write the slots as time samples for mras receive: .npy, .cf32 or .sigmf-meta",
    )
    for title, texts in _described_fields().items():
        group = parser.add_argument_group(f"{title.lower()} (changes to the setting)")
        for name, text in texts.items():
            if name == "channel":
                text = text.replace("or a ChannelSet", '"sample", or a .npz or .mat file')
                group.add_argument("--channel", metavar="MODEL|FILE", help=text)
            elif name == "dft_spread":
                group.add_argument(flag(name), action="store_const", const=True, help=text)
            else:
                group.add_argument(flag(name), type=value, metavar="X", help=text)
    parser.set_defaults(run=_run)


def _described_fields() -> dict[str, dict[str, str]]:
    """Each section of ``Scenario``'s docstring, with its fields' texts as they suit a flag."""
    if Scenario.__doc__ is None or ":\n" not in Scenario.__doc__:  # Python was run with -OO
        return {"The scenario": dict.fromkeys(PARAMETERS, "")}

    def as_flag(found: re.Match) -> str:
        return flag(found[1]) if found[1] in PARAMETERS else found[1]

    sections = {}
    for section in inspect.cleandoc(Scenario.__doc__).split("\n\n")[1:]:
        title, *parts = re.split(r":?\n    (\w+): ", re.sub("``(.*?)``", as_flag, section))
        texts = (" ".join(text.split()).replace("%", "%%") for text in parts[1::2])
        sections[title] = dict(zip(parts[::2], texts, strict=True))
    return sections


def _run(options: argparse.Namespace) -> None:
    changes = given(options, PARAMETERS)
    base = index_base_for(is_matlab(options.output), options.index_base)
    check_writable(options.output, filter(is_file_name, changes.values()))
    if options.recording:
        check_recording_name(options.recording)
        check_writable(options.recording, filter(is_file_name, changes.values()))
    imported = is_file_name(options.channel) or options.channel == SAMPLE
    if imported:
        names = pairs("--var", options.var)
        changes["channel"] = load_channels(options.channel, source=options.source, names=names)
    if isinstance(options.modulation, str) and "," in options.modulation:
        changes["modulation"] = options.modulation.split(",")
    name = options.setting or ("traced" if imported else "standard")
    has_data = (changes | SETTINGS.get(name, {})).keys() & {"data_symbols", "data_mask"}
    if changes.keys() & {"modulation", "payload_bytes"} and not has_data:
        changes["data_symbols"] = _DATA_SYMBOLS
    rng = np.random.default_rng(checks.integer("--seed", options.seed, 0))
    trials = _drawn(setting(name, **changes), options.slots, rng)
    variables, is_stack = _variables(options, trials, base), options.slots is not None
    active = [(trial.active + base).tolist() for trial in trials]
    found: dict[str, Any] = {"active": active}
    lines = [str(trials[0].system), *(f"active, counting from {base}: {x}" for x in active)]
    if options.recording:
        ofdm = default_ofdm(trials[0].system)
        start, offset = int(rng.integers(1, 3 * ofdm.fft_size) + 200), rng.uniform(-0.2, 0.2)
        parts = [record(trial, ofdm, start, offset, rng) for trial in trials]
        save_samples(options.recording, np.hstack(parts), needed_rate(trials[0].system, ofdm))
        variables |= ofdm_variables(ofdm)
        found["start"] = [start + base + slot * parts[0].shape[1] for slot in range(len(trials))]
        every = f", and then every {parts[0].shape[1]}," * is_stack
        lines.append(
            f"wrote {options.recording}, with a burst from sample {start + base}{every} and a "
            f"frequency offset of {offset:+.3f} subcarriers"
        )
    write_variables(options.output, variables, mat_version=options.mat_version)
    if not options.json:
        print(*lines, f"wrote {options.output}", sep="\n")
        return
    summary = {"output": options.output, "index_base": base}
    summary |= {key: each if is_stack else each[0] for key, each in found.items()}
    if options.recording:
        summary |= {"recording": options.recording, "frequency_offset": offset}
    print(json.dumps(summary | {"noise_variance": trials[0].noise_variance}))


def _drawn(scenario: Scenario, count: int | None, rng: np.random.Generator) -> list[Trial]:
    if count is None:
        return [simulate(scenario, rng)]
    first = (slots := simulate_slots(scenario, checks.integer("--slots", count, 1), rng))[0]
    size = (first.received if first.grid is None else first.grid).nbytes
    ram.require(_COPIES * count * size, f"simulating {count} slots", "give fewer --slots")
    return [first, *slots[1:]]


def _variables(options: argparse.Namespace, trials: list[Trial], base: int) -> dict[str, Any]:
    """Of a stack's truth, only the senders and their payloads are kept."""
    path, first, is_stack = options.output, trials[0], options.slots is not None
    received, grid = first.received, first.grid
    if is_stack:
        received = np.array([trial.received for trial in trials])
        grid = None if grid is None else np.array([trial.grid for trial in trials])
    truth = None if options.no_truth or is_stack else first
    variables = capture_variables(path, first.system, received, truth, base)
    variables |= grid_variables(path, first.system, grid)
    variables |= format_variables(first.system, first.data_format)
    if first.packet is not None:
        variables |= packet_variables(first.packet, is_matlab(path))
    if is_stack and not options.no_truth:
        variables |= sender_variables(trials, base, is_matlab(path))
    return variables
