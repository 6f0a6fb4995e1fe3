"""The paper's nine figures, and six more."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pymanopt_mras.errors import InputError
from pymanopt_mras.files.writing import atomic
from .convergence import draw_convergence
from .experiment_file import load_experiment
from .runner import sweep

FIGURES = (
    "spread",
    "pilot-length",
    "runtime",
    "activity",
    "devices",
    "snr",
    "snr-threshold",
    "clusters",
    "rank",
    "rank-long-pilots",
    "channel-models",
    "convergence",
    "third-party",
    "bit-errors",
    "load",
)
_FILES = Path(__file__).parent / "figures"


def reproduce(
    name: str,
    output: Path,
    *,
    quick: bool,
    trials: int | None,
    channels: Sequence[Path],
    figure_format: str = "png",
    bands: bool = True,
    **running: Any,
) -> Path:
    """Draw one figure into ``output``, with its data and its file in ``output/name/``.

    ``channels`` replaces the sample in the third-party figure; ``running`` goes to ``sweep``.
    """
    folder = output / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write in {output}: {error.strerror}") from None
    if name == "convergence":
        draw_convergence(folder, trials or (2 if quick else 20), figure_format, bands)
    else:
        source = _FILES / f"{name}.toml"
        changes: dict[str, Any] = {} if trials is None else {"trials": trials}
        if name == "third-party" and channels:
            varied = dict(load_experiment(source, quick=quick).plan().settings["vary"])
            changes["vary"] = varied | {"channel": [file.resolve() for file in channels]}
        experiment = load_experiment(source, quick=quick, **changes)
        sweep(experiment, folder, figure_format=figure_format, bands=bands, **running)
        if not (folder / source.name).exists():  # a user may have edited their copy
            shutil.copyfile(source, folder / source.name)
    with atomic(picture := output / f"{name}.{figure_format}") as temporary:
        shutil.copyfile(folder / f"summary.{figure_format}", temporary)
    return picture
