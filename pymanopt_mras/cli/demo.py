"""``mras demo``."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks
from pymanopt_mras._helpers.arrays import decibels, energy
from pymanopt_mras.access_point.point import AccessPoint
from pymanopt_mras.detection.result import Result
from pymanopt_mras.errors import MrasWarning
from pymanopt_mras.estimators.estimation import estimate
from pymanopt_mras.files.writing import check_writable
from pymanopt_mras.payload.detect import detect_data
from pymanopt_mras.simulation.cell import simulate_slots
from pymanopt_mras.simulation.metrics import activity_errors, bit_errors, nmse, packet_errors
from pymanopt_mras.simulation.settings import setting
from pymanopt_mras.simulation.trial import Trial, simulate

_GRID = {"delay_oversampling": 2, "early_samples": 2}
_METHODS: dict[str, dict[str, Any]] = {
    "mras-plus": {},
    "amp": _GRID,
    "rc-mras": _GRID | {"rank": 16},
}
_DATA: dict[str, Any] = {"data_symbols": 4, "modulation": "64qam"}
_DELAYS_SHOWN, _CROWD = 32, 18


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser("demo", help="compare methods, and decode packets, on UMi")
    parser.add_argument("-o", "--output", type=Path, default="mras-demo.png", help="the picture")
    parser.add_argument("--seed", type=int, default=0)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> None:
    checks.choice("picture type", options.output.suffix.lower(), (".png", ".pdf", ".svg", ".jpg"))
    check_writable(options.output)
    trial = simulate(setting("traced", **_DATA), checks.integer("--seed", options.seed, 0))
    print(f"3GPP UMi channels at 28 GHz from Sionna, 10 dB SNR, 64-QAM\n{trial.system}\n")
    print(f"{'':37} {'bit errors, with':>19}")
    print(f"{'':12} {'NMSE':>9} {'AER':>6} {'time':>7} {'pilots':>9} {'+ data':>9}  devices")
    print(
        f"{'true channel':37} {_wrong_bits(trial, trial, rounds=0)} {'':9}  {trial.active.tolist()}"
    )
    results = []
    for method, settings in _METHODS.items():
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=MrasWarning):  # they follow below
            result = estimate(trial.system, trial.received, method=method, **settings)
        results.append(result)
        seconds, aer = time.perf_counter() - start, activity_errors(trial, result).aer
        print(
            f"{method:12} {nmse(trial, result):6.1f} dB {aer:6.3f} {seconds:5.2f} s "
            f"{_wrong_bits(trial, result, rounds=0)} {_wrong_bits(trial, result)}  "
            f"{result.active.tolist()}"
        )
    for result in results:
        for message in result.warnings:
            print(f"\n{result.method} warns: {message}")
    _draw(trial, results, options.output)
    print(f"\nwrote {options.output}")
    _packets(options.seed)


def _packets(seed: int) -> None:
    """Devices wake six at a time, and then all of them do."""
    groups = np.arange(_CROWD).reshape(-1, 6)
    slots = simulate_slots(setting("busy"), len(groups) + 1, seed, active=[*groups, groups.ravel()])
    packet = slots[0].packet
    assert packet is not None
    point = AccessPoint(packet.system, packet)
    print(
        f"\nPackets of {packet.payload_bytes} bytes at 5 dB SNR, to an access point that remembers"
    )
    print(f"{packet.system}\n\nslot  devices known  packets sent  received    time")
    for number, trial in enumerate(slots):
        known, start = len(point.memory.devices if point.memory else ()), time.perf_counter()
        errors = packet_errors(trial, point.receive(np.asarray(trial.grid)))
        counts = f"{known:14} {errors.sent:13} {errors.sent - errors.lost:9}"
        print(f"{number:4} {counts} {time.perf_counter() - start:5.2f} s")


def _wrong_bits(trial: Trial, channels: Result | Trial, **options: Any) -> str:
    data = detect_data(channels, np.asarray(trial.grid), trial.modulation, **options)
    return f"{bit_errors(trial, data).ber:9.3%}"


def _draw(trial: Trial, results: list[Result], path: Path) -> None:
    from matplotlib.figure import Figure  # the other commands start faster without it

    from pymanopt_mras.experiments.report import save_figure
    from pymanopt_mras.plots import plot_delay_angle, plot_scores

    figure = Figure(figsize=(12, 5.8), layout="constrained")
    maps, scores = figure.subplots(2, len(results) + 1)
    device = trial.active[0]
    truth = trial.channel(device)
    peak = np.abs(np.fft.ifft2(truth)).max()
    plot_delay_angle(truth, _DELAYS_SHOWN, peak=peak, ax=maps[0]).set_title(
        f"device {device}: true"
    )
    for result, map_axes, score_axes in zip(results, maps[1:], scores[1:], strict=True):
        plot_delay_angle(result.channel(device), _DELAYS_SHOWN, peak=peak, ax=map_axes)
        error = decibels(energy(result.channel(device) - truth) / energy(truth))
        map_axes.set(title=f"{result.method}: error {error:.1f} dB", ylabel="")
        legend: Any = plot_scores(result, trial.active, ax=score_axes).get_legend()
        legend.remove()
        score_axes.set_title(f"all devices: NMSE {nmse(trial, result):.1f} dB")
    scores[0].axis("off")
    scores[0].legend(*scores[1].get_legend_handles_labels(), loc="center", title="device scores")
    figure.colorbar(maps[0].images[0], ax=list(maps), label="power (dB)", pad=0.01)
    save_figure(figure, path)
