"""Flags and values that several commands share."""

import argparse
import tomllib
from typing import Any

from pymanopt_mras.errors import InputError
from pymanopt_mras.files.writing import MAT_VERSIONS


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    """The flags of a command that writes a .npz or .mat file."""
    parser.add_argument("-o", "--output", required=True, help="a .npz or .mat file")
    parser.add_argument(
        "--index-base",
        type=int,
        choices=(0, 1),
        help="where indices count from, in and out (default: 1 in .mat, 0 in .npz)",
    )
    parser.add_argument("--mat-version", choices=MAT_VERSIONS, default="7", help="(default: 7)")
    parser.add_argument(
        "--var",
        action="append",
        default=[],
        metavar="NAME=YOURS",
        help="the input file's own name for a variable, as in received=rx",
    )
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def flag(name: str) -> str:
    """The flag for a Python name."""
    return "--" + name.replace("_", "-")


def value(text: str) -> Any:
    """A number or a list if the text is one in TOML; otherwise the text."""
    try:
        parsed = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
    return parsed if isinstance(parsed, int | float | list) else text


def integers(text: str) -> list[int]:
    """Those of a flag's value, with commas between them."""
    return [int(part) for part in text.strip("[]").split(",")]


def pairs(name: str, texts: list[str]) -> dict[str, str]:
    """The names and values of repeated ``NAME=VALUE`` flags."""
    for text in texts:
        if "=" not in text:
            raise InputError(f"{name} is {text!r}; NAME=VALUE is wanted")
    return dict(text.split("=", 1) for text in texts)


def given(options: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of the flags that were used."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}
