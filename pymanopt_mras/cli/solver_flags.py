"""The flags that ``mras estimate`` and ``mras receive`` share."""

import argparse

from pymanopt_mras.estimators.methods import COMMON_OPTIONS, DEFAULT_METHOD, METHODS
from pymanopt_mras.files.header import SIZES
from pymanopt_mras.signal_model.modulation import MODULATIONS
from .arguments import add_output_flags, flag, integers

_HELP = {
    "rank": "clusters per device, for rg-mras and rc-mras (default: 2)",
    "noise_variance": "of one received entry (default: estimated)",
    "false_alarm_rate": "of the significance test, for each device (default: 1e-6)",
    "threshold": "detect by the paper's rule, with this v1",
}
OVERRIDES = (*SIZES, "first_delay")


def add_solver_flags(parser: argparse.ArgumentParser) -> None:
    """The flags that ``Solver`` reads."""
    add_output_flags(parser)
    parser.add_argument(
        "--method", default=DEFAULT_METHOD, help=f"{', '.join(METHODS)} (default: the first)"
    )
    for name in COMMON_OPTIONS:
        parser.add_argument(flag(name), type=float, metavar="X", help=_HELP[name])
    parser.add_argument(
        "--tuned",
        action="store_true",
        default=None,
        help="give a baseline, or one of the paper's methods, the grid and rank for real channels",
    )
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
    for name in OVERRIDES:
        parser.add_argument(flag(name), type=float, metavar="N", help="in place of the file's")
    parser.add_argument(
        "--plot",
        metavar="PICTURE",
        help="also draw the scores, delay profiles, residual and constellations; of several "
        "results, the worst",
    )
    parser.add_argument(
        "-j", "--jobs", type=int, help="workers for a stack of slots (default: all cores)"
    )
    group = parser.add_argument_group("the data, in place of the file's variables")
    group.add_argument(
        "--modulation",
        metavar="NAME[,NAME...]",
        help=f"also detect the data: {', '.join(MODULATIONS)}, for all devices or for each",
    )
    group.add_argument(
        "--data-mask",
        metavar="FILE",
        help="a .npy, .npz or .mat file that is true where data is sent (default: where "
        "something was sent in the symbols that have no pilot)",
    )
    group.add_argument(
        "--dft-spread",
        action=argparse.BooleanOptionalAction,
        help="whether each device's data in a symbol passed a DFT, as in LTE's uplink",
    )
    group.add_argument(
        "--rounds", type=int, metavar="N", help="a cap on the rounds that refine the channels"
    )
    group = parser.add_argument_group("the packets, in place of the file's variables")
    group.add_argument(
        "--payload-bytes", type=int, metavar="N", help="also decode packets with such payloads"
    )
    group.add_argument(
        "--code-rate", type=float, metavar="X", help="the nominal one, which picks the base graph"
    )
    group.add_argument(
        "--rnti", type=integers, metavar="N[,N...]", help="of each device (default: 1,2,...)"
    )
    group.add_argument("--scrambling-id", type=int, metavar="N", help="(default: 0)")
    group.add_argument(
        "--passes", type=int, metavar="N", help="a cap on the passes; 1 cancels nothing"
    )
    parser.add_argument(
        "--memory",
        metavar="FILE",
        help="a .npz or .mat file that remembers the devices; it is read if it exists, and the "
        "slots are solved in order",
    )
