"""``mras simulate``."""

import argparse
import json
from typing import Any

from .. import checks
from ..files.capture import save_capture
from ..files.channels import SAMPLE, load_channels
from ..files.writing import check_writable, index_base_for, is_matlab
from ..settings import PARAMETERS, SETTINGS, is_file_name, setting
from ..simulation.trial import simulate
from .arguments import add_output_flags, flag, given, pairs, value


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("simulate", help="draw a capture, with its truth")
    add_output_flags(parser)
    parser.add_argument(
        "--setting", help=f"{', '.join(SETTINGS)} (default: standard, or traced for a channel file)"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--source", default="mras", help="a channel file's conventions: mras, sionna or deepmimo"
    )
    parser.add_argument("--no-truth", action="store_true", help="leave the true channels out")
    fields = parser.add_argument_group("changes to the setting (the fields of Scenario)")
    fields.add_argument(
        "--channel",
        "--channels",
        metavar="MODEL|FILE",
        help="spread, clustered, scattered, off-grid, flat, beams, sample, or a .npz or .mat file",
    )
    for name in PARAMETERS:
        if name != "channel":
            fields.add_argument(flag(name), type=value, metavar="X")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    changes = given(options, PARAMETERS)
    base = index_base_for(is_matlab(options.output), options.index_base)
    check_writable(options.output, filter(is_file_name, changes.values()))
    imported = is_file_name(options.channel) or options.channel == SAMPLE
    if imported:
        names = pairs("--var", options.var)
        changes["channel"] = load_channels(options.channel, source=options.source, names=names)
    scenario = setting(options.setting or ("traced" if imported else "standard"), **changes)
    trial = simulate(scenario, checks.integer("--seed", options.seed, 0))
    save_capture(
        options.output,
        trial.system,
        trial.received,
        truth=None if options.no_truth else trial,
        index_base=base,
        mat_version=options.mat_version,
    )
    active = (trial.active + base).tolist()
    if options.json:
        summary = {"output": options.output, "index_base": base, "active": active}
        print(json.dumps(summary | {"noise_variance": trial.noise_variance}))
    else:
        print(f"{trial.system}\nactive, counting from {base}: {active}\nwrote {options.output}")
