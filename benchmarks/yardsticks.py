"""Every method at its best grid: ``python benchmarks/yardsticks.py [TABLE...] --data FOLDER``.

``tuning`` and ``ranks`` choose the grids and ranks on other seeds and on the even links.
``compared`` uses the odd links, and also draws docs/images/error-against-time.png.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from testbed.common import (
    BOUND,
    CDL,
    MUNICH,
    TRACED,
    UMI,
    cell,
    header,
    line,
    links,
    main,
    run,
    within_3_db,
)

import pymanopt_mras as mras
from pymanopt_mras import setting
from pymanopt_mras.estimators.methods import TABLE
from pymanopt_mras.plots import method_style

IMAGES = Path(__file__).resolve().parent.parent / "docs" / "images"
FLAT = {"num_active": 40, "num_devices": 400, "pilot_length": 48, "num_antennas": 64}
TUNING_SEED = 7
PAPERS = ("rg-mras", "rc-mras")
LEFT_OUT = ("rg-mras", "convex")  # slower forms of rc-mras and fista, with no better estimate
FOR_PATHS = ("nomp", "sbl")  # which take minutes on the paper's channels, and do not suit them
# Angles for each antenna, delays for each sample, and samples before the window.
GRIDS = ((1, 2, 2), (2, 2, 2), (2, 4, 2))
# The off-grid peers may have a longer window.
WINDOWS = (1, 2)
RANKS = (4, 8, 16, 32)
# What `tuning` and `ranks` chose. `tuned=True` has that grid, and rank 8.
BEST_GRID = GRIDS[2]
BEST_WINDOW = {UMI: 1, CDL: 1, MUNICH: 2}
BEST_RANK = {UMI: 16, CDL: 8, MUNICH: 8}


def half(name, first):
    whole = links(name)
    fields = ("gain", "delay", "spatial_frequency")
    return mras.import_channels(**{field: getattr(whole, field)[first::2] for field in fields})


def on(scenario, method, choice, rank=RANKS[0]):
    """The scenario and the options that give a method this grid or window."""
    name, changes = scenario
    plain = setting(name, **changes)
    if not TABLE[method].on_grid:
        return setting(name, **changes, num_delays=choice * plain.num_delays), {"method": method}
    angles, steps, early = choice
    options = {"method": method, "delay_oversampling": steps, "early_samples": early}
    options |= {"rank": rank} if method in PAPERS else {}
    return setting(name, **changes, num_angles=angles * plain.num_antennas), options


def _tried(channel, *choices):
    scenario, options = on(("traced", {"channel": half(channel, 0)}), *choices)
    return f"{run(scenario, 5, seed=TUNING_SEED, **options).nmse.mean():.1f}"


def tuning():
    header("method", "grid or window", *TRACED)
    for method in list(TABLE)[2:]:  # rg-mras has the cost of rc-mras, and so takes its choices
        for choice in GRIDS if TABLE[method].on_grid else WINDOWS:
            line(f"`{method}`", choice, *(_tried(name, method, choice) for name in TRACED))


def ranks():
    header("`rc-mras` at rank", *TRACED)
    for rank in RANKS:
        line(rank, *(_tried(name, "rc-mras", BEST_GRID, rank) for name in TRACED))


def _outside(name, channel, method, trials):
    scenario = name, {"channel": half(channel, 1)}
    if method == "mras-plus":
        return run(setting(name, **scenario[1]), trials, BOUND)
    if TABLE[method].on_grid:
        rank = BEST_RANK[channel] if method in PAPERS else None
        return run(setting(name, **scenario[1]), trials, method=method, tuned=True, rank=rank)
    scenario, options = on(scenario, method, BEST_WINDOW[channel])
    return run(scenario, trials, **options)


def compared():
    columns = {
        "`standard`": lambda method: run(setting(), 6, BOUND, method=method),
        UMI: lambda method: _outside("traced", UMI, method, 6),
        CDL: lambda method: _outside("traced", CDL, method, 6),
        MUNICH: lambda method: _outside("traced", MUNICH, method, 6),
        "`flat`, 40 of 400": lambda method: run(setting("flat", **FLAT), 6, BOUND, method=method),
    }
    header("method", *columns)
    found = {}
    for method in (name for name in TABLE if name not in LEFT_OUT):
        found[method] = [
            measure(method) if method not in FOR_PATHS or label in TRACED else None
            for label, measure in columns.items()
        ]
        line(f"`{method}`", *(cell(each) if each else "" for each in found[method]))
    bounds = [np.median(each.bound) for each in found["mras-plus"]]
    line("oracle or ray bound", *(f"{bound:.1f}" for bound in bounds))
    line("the bars of `mras-plus`", *map(within_3_db, found["mras-plus"]))
    _draw(found, bounds)


def _draw(found, bounds):
    figure = Figure(figsize=(12, 3.9), layout="constrained")
    titles = {0: "the paper's setting", 1: "3GPP UMi", 3: "ray-traced Munich"}
    for ax, (column, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        for method, cells in found.items():
            if not cells[column]:
                continue
            seconds, errors = np.median(cells[column].seconds), cells[column].nmse
            style = method_style(method) | {"linestyle": ""}
            ax.semilogx(seconds, np.median(errors), **style, markersize=8, label=method)
            ax.vlines(seconds, np.median(errors), errors.max(), color=style["color"], alpha=0.5)
        ax.axhline(bounds[column], color="#777777", linestyle=":", label="bound")
        ax.set(title=title, xlabel="median time on one thread (s)", ylabel="NMSE (dB)")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle("Median error against time; a stroke reaches up to the worst trial")
    figure.savefig(IMAGES / "error-against-time.png", dpi=110)


if __name__ == "__main__":
    main(__doc__, tuning, ranks, compared)
