"""``mras simulate``."""

import argparse
import inspect
import json
import re
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras.files.capture_writing import capture_variables, grid_variables
from pymanopt_mras.files.data_format import format_variables
from pymanopt_mras.files.recordings import check_recording_name, save_samples
from pymanopt_mras.files.writing import check_writable, index_base_for, is_matlab, write_variables
from pymanopt_mras.samples.ofdm import needed_rate
from pymanopt_mras.simulation.channel_files import SAMPLE, load_channels
from pymanopt_mras.simulation.recording import default_ofdm, record
from pymanopt_mras.simulation.scenario import Scenario
from pymanopt_mras.simulation.settings import PARAMETERS, SETTINGS, is_file_name, setting
from pymanopt_mras.simulation.trial import simulate
from .arguments import add_output_flags, flag, given, pairs, value

_DATA_SYMBOLS = 12  # if only a modulation is given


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
    parser.add_argument("--no-truth", action="store_true", help="leave the true channels out")
    parser.add_argument(
        "--recording",
        metavar="FILE",
        help="also write the slot as time samples for mras receive: .npy, .cf32 or .sigmf-meta",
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
    if options.modulation and not changes.keys() & {"data_symbols", "data_mask"}:
        changes["data_symbols"] = _DATA_SYMBOLS
    scenario = setting(options.setting or ("traced" if imported else "standard"), **changes)
    rng = np.random.default_rng(checks.integer("--seed", options.seed, 0))
    trial = simulate(scenario, rng)
    truth, active = None if options.no_truth else trial, (trial.active + base).tolist()
    variables = capture_variables(options.output, trial.system, trial.received, truth, base)
    variables |= grid_variables(options.output, trial.system, trial.grid)
    variables |= format_variables(trial.system, trial.data_format)
    summary = {"output": options.output, "index_base": base, "active": active}
    lines = [str(trial.system), f"active, counting from {base}: {active}"]
    if options.recording:
        ofdm = default_ofdm(trial.system)
        start, offset = int(rng.integers(1, 3 * ofdm.fft_size) + 200), rng.uniform(-0.2, 0.2)
        samples = record(trial, ofdm, start, offset, rng)
        save_samples(options.recording, samples, needed_rate(trial.system, ofdm))
        variables |= {"fft_size": ofdm.fft_size, "prefix": np.array(ofdm.prefix)}
        summary |= {"recording": options.recording, "start": start + base}
        summary |= {"frequency_offset": offset}
        lines.append(
            f"wrote {options.recording}, with a burst from sample {start + base} and a frequency "
            f"offset of {offset:+.3f} subcarriers"
        )
    write_variables(options.output, variables, mat_version=options.mat_version)
    if options.json:
        print(json.dumps(summary | {"noise_variance": trial.noise_variance}))
    else:
        print(*lines, f"wrote {options.output}", sep="\n")
