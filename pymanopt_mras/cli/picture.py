"""One picture that says whether to believe a result."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from pymanopt_mras._helpers.arrays import decibels, energy, power
from pymanopt_mras.detection.result import Result
from pymanopt_mras.errors import InputError
from pymanopt_mras.files.writing import check_writable
from pymanopt_mras.payload.data import Data
from pymanopt_mras.plots import plain, plot_scores

_LINE_WIDTH, _LINE_HEIGHT = 140, 0.17  # characters, and inches
_MOST_PROFILES = 10  # of the strongest devices, one for each of Matplotlib's colours
_MOST_CONSTELLATIONS, _MOST_POINTS = 6, 4000
_OUTSIDE = 0.005  # the chance that noise leaves its band anywhere, on each side
_KEPT, _SLACK = 0.5, 1.1  # a fit takes up part of the noise, and its level is itself an estimate
_BLUR = 3  # samples to either side, over which the taper spreads a path
_DEPTH = 1e-5  # of a profile's peak, under which the taper's sidelobes would show


def check_picture_name(path: str, others: list[str]) -> None:
    """Refuse a picture that could not be written, before any work is spent on it."""
    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot write {path}: its name must end in .png, .pdf or .svg")
    check_writable(path, others)


def share_left(fitted: np.ndarray, received: np.ndarray) -> float:
    """The share of the measured energy that a fitted signal does not explain."""
    left, whole = (np.ma.filled(x, 0) for x in (received - fitted, received))
    return energy(left) / (energy(whole) or 1.0)


def picture(
    result: Result,
    received: np.ndarray,
    title: str,
    base: int,
    data: Data | None = None,
    least_score: float | None = None,
) -> Figure:
    """The scores, the delay profiles, the residual along each axis, and the constellations."""
    has_data, system = data is not None and len(data.devices) > 0, result.system
    figure = Figure((12, 8 + 2.5 * has_data), layout="constrained")
    top: Any = figure
    if data is not None and has_data:
        top, bottom = np.ravel(np.asarray(figure.subfigures(2, height_ratios=(3, 1))))
        _constellations(data, bottom, base)
    axes = top.subplot_mosaic("aaabbb;ccddee")
    plot_scores(result, ax=axes["a"]).set_title("Found devices should stand clear of the rest")
    if least_score:
        axes["a"].axhline(least_score, color="#D55E00", linestyle="--", label="threshold")
        axes["a"].set_title("Found devices should stand well above the threshold")
    _legend_below(axes["a"], 3)
    axes["a"].xaxis.set_major_formatter(lambda place, _: f"{place + base:g}")
    _profiles(result, axes["b"], base)
    rows = np.arange(len(received)) if system.combiner is not None else system.antennas
    places = {"antenna": rows[:, None], "subcarrier": system.subcarriers, "symbol": system.symbols}
    fitted = result.fitted_signal()
    signals = {"received": received, "left by the result": received - fitted}
    for (name, place), ax in zip(places.items(), (axes[key] for key in "cde"), strict=True):
        for label, signal in signals.items():
            is_measured = ~np.ma.getmaskarray(signal) & system.pilots.any(axis=0)
            where = np.broadcast_to(place, signal.shape)[is_measured]
            ticks, groups, counts = np.unique(where, return_inverse=True, return_counts=True)
            levels = np.bincount(groups, power(np.asarray(signal)[is_measured])) / counts
            ax.plot(ticks + base, [decibels(x) for x in levels], ".-", linewidth=0.6, label=label)
        _noise_band(ax, ticks + base, counts, result.noise_variance)
        ax.set(xlabel=name, ylabel="power (dB)")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _legend_below(axes["d"], 3)
    axes["d"].set_title("What is left should lie in the band that noise would fill")
    lines = [f"{title} leaves {decibels(share_left(fitted, received)):.1f} dB of the signal"]
    lines += [f"Faults: {', '.join(result.faults)}"] * bool(result.faults)
    notes = (*result.warnings, *(data.warnings if data else ()))
    lines += [f"Warning: {text}" for text in notes] or ["No warnings"]
    lines = [part for line in lines for part in textwrap.wrap(line, _LINE_WIDTH)]
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * len(lines))
    figure.suptitle(plain("\n".join(lines)), fontsize=10)
    return figure


def _legend_below(ax: Axes, columns: int) -> None:
    """Outside the axes, where it covers nothing."""
    place: dict = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2)}
    ax.legend(fontsize="x-small", ncols=columns, frameon=False, **place)


def _noise_band(ax: Axes, places: np.ndarray, counts: np.ndarray, noise_variance: float) -> None:
    """Shade where the mean power of so many values of noise lies, at all the places together."""
    chance = _OUTSIDE / len(places)
    low, high = (stats.gamma.ppf(x, counts) / counts * noise_variance for x in (chance, 1 - chance))
    edges = np.repeat(places, 2) + np.tile([-0.5, 0.5], len(places))
    low, high = (np.repeat([decibels(x) for x in end], 2) for end in (_KEPT * low, _SLACK * high))
    ax.fill_between(edges, low, high, color="#dddddd", linewidth=0, zorder=0, label="noise")


def _profiles(result: Result, ax: Axes, base: int) -> None:
    """Each profile is drawn only where it stands above its own error."""
    system, band = result.system, result.system.num_subcarriers
    margin, taper = 2 * _BLUR + system.num_delays // 4, np.blackman(band + 2)[1:-1]
    steps = np.arange(-4 * margin, 4 * (system.num_delays + margin)) + round(4 * system.first_delay)
    sizes = [energy(result.channel(n)) for n in result.active]
    for row in np.sort(np.argsort(sizes)[::-1][:_MOST_PROFILES]):
        device = result.active[row]
        taps = np.fft.ifft(result.channel(device) * taper / taper.mean(), 4 * band) * 4
        levels = power(taps).mean(axis=0)[steps % (4 * band)]
        floor = result.noise_variance / energy(system.pilots[device])
        if result.error_variance is not None:
            floor = result.error_variance[row]
        floor = np.clip(floor, _DEPTH * levels.max(), levels.max() / 4)
        shown = [decibels(x) if x >= floor else np.nan for x in levels]
        ax.plot(steps / 4, shown, linewidth=1, label=f"device {device + base}")
    first, last = system.first_delay, system.first_delay + system.num_delays - 1
    ax.axvspan(first - _BLUR, last + _BLUR, color="#f4f4f4", linewidth=0, zorder=0)
    ax.axvspan(first, last, color="#e2e2e2", linewidth=0, zorder=0)
    ax.set(xlabel="delay (samples)", ylabel="power (dB)", xlim=steps[[0, -1]] / 4)
    ax.set_title("Delay profiles should peak inside the shaded window")
    if sizes:
        _legend_below(ax, 5)


def _constellations(data: Data, figure: SubFigure, base: int) -> None:
    rows = np.sort(np.argsort(data.sinr_db)[:_MOST_CONSTELLATIONS])
    for row, ax in zip(rows, figure.subplots(1, len(rows), squeeze=False)[0], strict=True):
        symbols = data.symbols[row][:: len(data.symbols[row]) // _MOST_POINTS + 1]
        ax.plot(symbols.real, symbols.imag, ".", markersize=1.5, alpha=0.5, rasterized=True)
        reach = 1.5 * np.quantile(np.abs(symbols), 0.9) if symbols.any() else 1.0
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        title = f"device {data.devices[row] + base}: SINR {data.sinr_db[row]:.1f} dB"
        ax.set_title(title, fontsize="small")
    which = f" (the {len(rows)} weakest devices)" * (len(rows) < len(data.devices))
    figure.suptitle(f"The symbols should gather round their modulation's points{which}")
