"""Bits from slots with data: ``python benchmarks/bits.py --data FOLDER``."""

import functools
import time
import tracemalloc
import warnings

import numpy as np
from testbed.common import (
    SEED,
    AbsentError,
    header,
    in_parallel,
    line,
    main,
    options,
    quietly,
    solve,
)
from testbed.data_slots import SLOTS, air_slots, draw_slot, llr_measures, without_interference
from testbed.senders import EFFECTS, draw_senders
from testbed.verdicts import MANY, bit_verdict

import pymanopt_mras as mras

DRAWS, SENDERS = 6, 200


def detect(result, grid, modulation, **settings):
    with warnings.catch_warnings(action="ignore", category=mras.MrasWarning):
        return mras.detect_data(result, grid, modulation, **settings)


def _scores(name, number):
    trial = draw_slot(name, np.random.default_rng([SEED, number]))
    clean = without_interference(name, np.random.default_rng([SEED, number]))
    result, symbols = solve(trial), np.arange(trial.grid.shape[1])[::4]
    true = detect(clean, clean.grid, trial.modulation, rounds=0)
    textbook, ours = (
        detect(result, trial.grid, trial.modulation, **x) for x in ({"rounds": 0}, {})
    )
    lost, wrong, expected = llr_measures(trial, ours)
    return (
        mras.bit_errors(clean, true).ber,
        *(mras.bit_errors(trial, data).ber for data in (textbook, ours)),
        *(mras.nmse(trial, data, symbols=symbols) for data in (textbook, ours)),
        wrong,
        expected,
        lost - llr_measures(trial, textbook)[0],
    )


def accuracy():
    header(
        "case",
        "bit errors in %: true channel",
        "pilots alone",
        "`detect_data`",
        "its worst draw",
        "NMSE in dB: pilots alone",
        "`detect_data`",
        "errors over those expected",
        "lost bits over the textbook's, at worst",
    )
    for name in SLOTS:
        scores = np.transpose(in_parallel(functools.partial(_scores, name), DRAWS))
        rates = (f"{100 * x:.3f}" for x in (*scores[:3].mean(axis=1), scores[2].max()))
        errors = (f"{x:.1f}" for x in scores[3:5].mean(axis=1))
        boldness = scores[5].sum() / scores[6].sum()
        line(name, *rates, *errors, f"{boldness:.1f}", f"{scores[7].max():+.4f}")


def _judged(number):
    drawn = draw_senders(np.random.default_rng([SEED, number]))
    wrong, sure, codes = bit_verdict(drawn)
    return {"all", *drawn.effects}, wrong > MANY, sure > MANY, bool(codes)


def real_senders():
    rows = in_parallel(_judged, SENDERS)
    sure = "over 1% wrong at an LLR above 10"
    header(
        "slots and recordings", "count", "under 1% wrong", f"{sure}, with a warning", "with none"
    )
    for name in ("all", *EFFECTS):
        is_wrong, is_sure, warned = np.transpose([row[1:] for row in rows if name in row[0]])
        counts = ~is_wrong, is_sure & warned, is_sure & ~warned
        line(name, len(is_wrong), *(each.sum() for each in counts))


def air():
    if options.data is None or not (folder := options.data.parent / "air").exists():
        raise AbsentError("it needs a folder air beside the one given as --data")
    header("recording", "wrong symbols: textbook", "`detect_data`", "EVM in dB", "claimed")
    for name, slots in air_slots(folder).items():
        rows = []
        for slot in slots:
            result = quietly(
                slot.system, slot.grid[:, slot.system.symbols, slot.system.subcarriers]
            )
            wrong = []
            for rounds in ({"rounds": 0}, {}):
                data = detect(result, slot.grid, slot.modulation, **slot.layout, **rounds)
                wrong.append(
                    np.mean(np.abs(mras.map_bits(data.bits, slot.modulation) - slot.sent) > 1e-3)
                )
            rows.append(
                [*wrong, np.mean(np.abs(data.symbols - slot.sent) ** 2), data.noise_variance.mean()]
            )
        means = np.mean(rows, axis=0)
        line(
            name, *(f"{x:.2%}" for x in means[:2]), *(f"{10 * np.log10(x):.1f}" for x in means[2:])
        )


def _seconds(result, trial, **settings):
    def once():
        start = time.perf_counter()
        detect(result, trial.grid, trial.modulation, **settings)
        return time.perf_counter() - start

    return min(once(), once())


def cost():
    header(
        "slot",
        "time over the textbook receiver's",
        "time for each value, over the plain slot's",
        "peak memory over the channels' size",
    )
    sizes = {"plain": {}, "ten times the symbols": {"data_symbols": 129}}
    sizes["ten times the subcarriers"] = {"num_subcarriers": 2560, "pilot_length": 128}
    first = None
    for name, changes in sizes.items():
        trial = draw_slot("plain", np.random.default_rng([SEED, 0]), **changes)
        result = solve(trial)
        ours, textbook = _seconds(result, trial), _seconds(result, trial, rounds=0)
        first = first or ours / trial.grid.size
        tracemalloc.start()
        detect(result, trial.grid, trial.modulation)
        peak = tracemalloc.get_traced_memory()[1] / (trial.grid.nbytes * len(result.active))
        tracemalloc.stop()
        line(name, f"{ours / textbook:.1f}", f"{ours / trial.grid.size / first:.2f}", f"{peak:.1f}")


if __name__ == "__main__":
    main(__doc__, accuracy, real_senders, air, cost)
