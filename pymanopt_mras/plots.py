"""Plot helpers. Each draws on the axes it is given, or on new ones, and returns them."""

import itertools
import re
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from ._helpers import checks
from ._helpers.arrays import phasors, power
from .access_point.memory.memory import Memory
from .detection.result import Result
from .errors import InputError
from .signal_model.antennas import label_numbers
from .signal_model.paths import is_plain_line
from .signal_model.space import positions_of, stretches
from .signal_model.system import System

__all__ = [
    "method_style",
    "plot_delay_angle",
    "plot_memory",
    "plot_metric",
    "plot_roc",
    "plot_scores",
]

# Markers and dashes differ as well as colours, so that a grey print stays legible.
_STYLES = {
    "mras-plus": ("#000000", "o", "-"),
    "rg-mras": ("#0072B2", "s", "--"),
    "rc-mras": ("#56B4E9", "D", "-"),
    "rc-mras, log penalty (ours)": ("#332288", "*", "-"),
    "amp": ("#D55E00", "^", "-."),
    "fista": ("#009E73", "v", ":"),
    "omp": ("#E69F00", "P", "--"),
    "convex": ("#CC79A7", "X", "-."),
    "nomp": ("#7F3C8D", "H", "--"),
    "sbl": ("#8C510A", "8", "-"),
    "covariance": ("#808000", "d", ":"),
    "one pass": ("#D55E00", "^", "-."),
    "cancelling": ("#0072B2", "s", "--"),
    "cancelling and memory": ("#000000", "o", "-"),
    "oracle": ("#777777", "_", ":"),
    "true-channel": ("#777777", "x", "--"),
}
_OTHER_COLOURS = ("#332288", "#882255", "#117733", "#999933", "#44AA99", "#AA4499", "#661100")
_OTHER_MARKERS = "*<>phd1x"
METRICS = {
    "nmse_db": "median NMSE (dB)",
    "aer": "activity error rate",
    "miss_rate": "miss rate",
    "false_alarm_rate": "false-alarm rate",
    "ber": "bit error rate",
    "packet_loss": "share of packets lost",
    "seconds": "median time (s)",
}
_RATES = METRICS.keys() - {"nmse_db", "seconds"}
_PARAMETERS = {
    "activity": "share of devices that are active",
    "data_symbols": "symbols with data",
    "num_active": "active devices",
    "num_antennas": "antennas",
    "num_clusters": "clusters of a device",
    "num_delays": "delay window (samples)",
    "num_devices": "devices",
    "num_subcarriers": "subcarriers in the band",
    "pilot_length": "pilot length (symbols)",
    "power_spread_db": "spread of the devices' powers (dB)",
    "rank": "rank assumed",
    "snr_db": "SNR of a device (dB)",
    "warm_up": "slots heard before",
    "spread": "delay and angular spread (cells)",
}


def method_style(method: str) -> dict[str, Any]:
    """The colour, marker and dashes that a method has everywhere, as keywords for ``plot``.

    Returns:
        The keywords, by name.
    """
    number = zlib.crc32(method.encode())
    other = _OTHER_COLOURS[number % 7], _OTHER_MARKERS[number % 8], ("-", "--", "-.")[number % 3]
    return dict(zip(("color", "marker", "linestyle"), _STYLES.get(method, other), strict=True))


def plot_delay_angle(
    channel: np.ndarray,
    num_delays: int,
    *,
    peak: float | None = None,
    system: System | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Show 45 dB of an (M, B) channel's power over delay and angle, twice oversampled.

    ``peak`` is the amplitude of a path at 0 dB; by default the map's own highest point.
    Give ``system`` for any array but the default line, or under squint. The map then shows
    ``-direction[1] / 2``, with the power of the best elevation and of all polarisations.

    Returns:
        The axes: ``ax``, or new ones if that is None.
    """
    response = checks.numeric_array("channel", channel)
    if response.ndim != 2 or not response.size:
        raise InputError(f"channel has shape {response.shape}; (antennas, subcarriers) is wanted")
    antennas, band = response.shape
    num_delays = checks.integer("num_delays", num_delays, 1, band)
    taps = np.fft.ifft(response, 2 * band)[:, : 2 * num_delays]
    cells = power(4 * np.fft.fftshift(np.fft.ifft(taps, 2 * antennas, axis=0), axes=0))
    if system is not None and not is_plain_line(system):
        cells = _directional_map(system, response, num_delays)
    return _shown_map(cells, peak, 0, _axes(ax))


def plot_memory(memory: Memory, device: int, *, ax: Axes | None = None) -> Axes:
    """Show what is remembered of a device: its mean power over delay and angle.

    The angles are those of :func:`plot_delay_angle`, and a panel's rows are added up.

    Returns:
        The axes: ``ax``, or new ones if that is None.
    """
    if (known := memory.known.get(checks.integer("device", device, 0))) is None:
        raise InputError(f"the memory does not know device {device}")
    waves, positions = known.waves, memory.cell["antenna_positions"]
    count = int(np.clip(4 * np.ptp(positions[:, 1]) + 2, 32, 512))
    weights = phasors(-2 * np.pi * np.outer(1 - 2 * np.arange(count) / count, positions[:, 1]))
    kinds = np.c_[positions[:, 2], memory.cell["antenna_polarizations"]]
    rows = np.unique(kinds, axis=0, return_inverse=True)[1]
    beams = sum(power(weights[:, rows == x] @ waves.patterns.T[rows == x]) for x in np.unique(rows))
    first = min(np.floor(waves.delays.min()) - 2, 0)
    delays = np.arange(first, waves.delays.max() + 3, 0.5)
    cells = beams @ np.exp(-2 * np.subtract.outer(waves.delays, delays) ** 2)
    ax = _shown_map(cells, None, first, _axes(ax))
    ax.set_facecolor(ax.images[-1].cmap(0))  # it remembers nothing at other delays
    ax.set_title(f"device {device}, after {known.wakings} waking(s)")
    return ax


def _shown_map(cells: np.ndarray, peak: float | None, first: float, ax: Axes) -> Axes:
    """Of (angles, delays) powers, at half a sample apart from the ``first`` delay."""
    top = (cells.max() if peak is None else peak**2) or 1.0
    half = 0.5 / len(cells)
    ax.imshow(
        10 * np.log10(cells / top + 1e-12),
        vmin=-45,
        vmax=0,
        origin="lower",
        aspect="auto",
        extent=(first - 0.25, first + cells.shape[1] / 2 - 0.25, -0.5 - half, 0.5 - half),
    )
    ax.set(xlabel="delay (samples)", ylabel="spatial frequency (cycles an antenna)")
    return ax


def _directional_map(system: System, response: np.ndarray, num_delays: int) -> np.ndarray:
    """(spatial frequencies, 2 D) the power of the best direction, over the front half-space."""
    if response.shape != (shape := (system.num_antennas, system.num_subcarriers)):
        raise InputError(f"channel has shape {response.shape}; system has {shape}")
    positions, band = positions_of(system), system.num_subcarriers
    labels = label_numbers(system.antenna_polarizations, system.num_antennas)
    masks = labels == np.unique(labels)[:, None]
    rows, levels = (
        int(np.clip(4 * size, low, 512))
        for size, low in zip(np.ptp(positions, axis=0)[1:] + 0.5, (32, 1), strict=True)
    )
    across = 1 - 2 * np.arange(rows) / rows
    stretch, blocks = np.unique(stretches(system, np.arange(band)), return_inverse=True)
    cells = np.zeros((rows, 2 * num_delays))
    for height in np.linspace(-1, 1, 2 * levels + 1)[1::2] if np.ptp(positions[:, 2]) else [0.0]:
        up = height * np.sqrt(1 - across**2)
        directions = np.column_stack([np.sqrt(np.abs(1 - across**2 - up**2)), across, up])
        phases = -2 * np.pi * directions @ positions.T
        beams = np.empty((len(masks), rows, band), complex)
        for block, factor in enumerate(stretch):
            weights = phasors(factor * phases) * (masks / masks.sum(axis=1, keepdims=True))[:, None]
            beams[..., blocks == block] = weights @ response[:, blocks == block]
        cells = np.maximum(
            cells, power(2 * np.fft.ifft(beams, 2 * band)[..., : 2 * num_delays]).sum(axis=0)
        )
    return cells


def plot_scores(
    result: Result,
    truly_active: Sequence[int] | np.ndarray | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Show each device's score, which were found, and which truly sent if that is known.

    Returns:
        The axes: ``ax``, or new ones if that is None.
    """
    ax, style = _axes(ax), method_style(result.method)
    scores = np.maximum(result.scores, 1e-6 * (result.scores.max() or 1.0))
    silent = np.setdiff1d(np.arange(len(scores)), result.active)
    ax.plot(silent, scores[silent], ".", color="#999999", label="not found")
    style["linestyle"] = ""
    ax.plot(result.active, scores[result.active], **style, label="found")
    if truly_active is not None:
        sent = np.asarray(truly_active, dtype=int)
        ax.plot(
            sent, scores[sent], "o", markersize=12, fillstyle="none", color="#555555", label="sent"
        )
    ax.set(xlabel="device", ylabel="score", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def plot_metric(
    summary: Iterable[dict],
    x: str | None,
    metric: str = "nmse_db",
    *,
    ax: Axes | None = None,
    bands: bool = True,
) -> Axes:
    """Show a metric and its confidence band for each method, from rows of a sweep's summary.

    ``x`` is the parameter along the axis, or None to put the methods there. ``metric`` may also be
    a measure of your own. ``bands=False`` leaves the confidence intervals out. The rows may
    be those of summary.csv, as ``csv.DictReader`` or pandas gives them. A rate of zero stands
    alone, since a logarithmic axis has no way down to it.

    Returns:
        The axes: ``ax``, or new ones if that is None.
    """
    summary = _typed(summary)
    own = [
        name.removesuffix("_low") for row in summary[:1] for name in row if name.endswith("_low")
    ]
    checks.choice("metric", metric, [*METRICS, *own])
    ax = _axes(ax)
    values = [row["method" if x is None else x] for row in summary]
    numeric = all(isinstance(value, int | float) and np.isfinite(value) for value in values)
    if not numeric:  # the categories keep their order, whichever method lacks some
        drawn = [x is not None or row[metric] is not None for row in summary]
        ax.xaxis.update_units([plain(str(value)) for value in itertools.compress(values, drawn)])
    for method, rows in _by_method(summary).items():
        failed = sum(row["failed"] for row in rows)
        label = _legend_entry(rows) + (f" ({failed} failed)" if failed else "")
        rows = [row for row in rows if row[metric] is not None]
        if not rows and not failed:
            continue
        places = [plain(method) if x is None else row[x] for row in rows]
        if numeric:
            rows = sorted(rows, key=lambda row: row[x])
            places.sort()
        else:
            places = [place if x is None else plain(str(place)) for place in places]
        middle, low, high = ([row[metric + end] for row in rows] for end in ("", "_low", "_high"))
        style = method_style(method)
        is_joined = [metric not in _RATES or value > 0 for value in middle]
        look: dict = style | {"markersize": 5, "linewidth": 1.3, "clip_on": not rows}
        ax.plot(places, np.where(is_joined, middle, np.nan), **look, label=label)
        if zeros := [place for place, joined in zip(places, is_joined, strict=True) if not joined]:
            ax.plot(zeros, np.zeros(len(zeros)), **look, fillstyle="none")[0].set(linestyle="")
        if bands and numeric and len(rows) > 1:
            shade = {"color": style["color"], "alpha": 0.1, "linewidth": 0}
            ax.fill_between(places, low, high, where=is_joined, **shade)
        elif bands:
            ax.vlines(places, low, high, color=style["color"], alpha=0.5)
        if places and all(isinstance(place, int) for place in places):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if metric == "seconds":
        ax.set_yscale("log")
    elif metric == "ber":  # linear below the least rate, so that no errors at all can be shown
        least = min((row[metric] for row in summary if row[metric]), default=1e-3)
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.3)
        ax.set_ylim(0, 0.7)
    elif metric in _RATES:  # linear near zero, which a log axis cannot show
        ax.set_yscale("symlog", linthresh=0.01, linscale=0.5)
        ax.set_ylim(0, 1.5)
        ax.set_yticks([0, 0.01, 0.1, 1], ["0", "0.01", "0.1", "1"])
        ax.yaxis.set_minor_formatter(NullFormatter())
    if x is None:
        ax.tick_params(axis="x", labelrotation=30)
    ax.set(xlabel=plain(in_words(x or "")), ylabel=METRICS.get(metric, plain(metric)))
    return _finish(ax)


def plot_roc(roc: Iterable[dict], *, ax: Axes | None = None) -> Axes:
    """Show each method's detection rate against its false-alarm rate, from a sweep's ROC rows.

    Returns:
        The axes: ``ax``, or new ones if that is None.
    """
    ax = _axes(ax)
    for method, rows in _by_method(_typed(roc)).items():
        rates = ([row[key] for row in rows] for key in ("false_alarm_rate", "detection_rate"))
        ax.plot(
            *rates, **method_style(method), markevery=0.2, markersize=5, label=_legend_entry(rows)
        )
    ax.set(xlabel="false-alarm rate", ylabel="detection rate", xlim=(-0.02, 1), ylim=(0, 1.02))
    return _finish(ax)


def in_words(parameter: str) -> str:
    """A parameter's label, with its unit; the name itself if it has none."""
    return _PARAMETERS.get(parameter, parameter)


def plain(text: str) -> str:
    """Text that Matplotlib shows as it is: no mathematics, and no hiding from a legend."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # which picks a backend, so it is loaded only when needed

    return pyplot.subplots(layout="constrained")[1]


def _typed(rows: Iterable[dict]) -> list[dict]:
    """A table's rows as a sweep gives them, also from the text of its file."""
    rows = rows.to_dict("records") if hasattr(rows, "to_dict") else rows
    return [{name: _value(name, cell) for name, cell in row.items()} for row in rows]


def _value(name: str, cell: Any) -> Any:
    if not isinstance(cell, str):
        return str(cell) if name == "method" else None if cell != cell else cell
    for kind in () if name in ("method", "told", "release") else (int, float):
        with suppress(ValueError):
            return kind(cell)
    # The file has an apostrophe before text that a spreadsheet would take for a formula.
    return re.sub(r"^'(?=\s*[-=+@]|[\t\r])", "", cell) or None


def _by_method(rows: Sequence[dict]) -> dict[str, list[dict]]:
    groups: dict[str, list[dict]] = {}
    for row in rows:
        groups.setdefault(row["method"], []).append(row)
    return groups


def _legend_entry(rows: list[dict]) -> str:
    told = max((row.get("told") or "" for row in rows), key=len)
    return plain(rows[0]["method"]) + (f",\ntold {told}" if told else "")


def _finish(ax: Axes) -> Axes:
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax
