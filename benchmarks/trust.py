"""Whether mras-plus knows when it is wrong: ``python benchmarks/trust.py --data FOLDER``."""

import zlib
from functools import partial

import numpy as np
from testbed import effects, recordings
from testbed.common import (
    SEED,
    TRACED,
    draw,
    header,
    in_parallel,
    line,
    links,
    main,
    quietly,
    run,
    solve,
    within_3_db,
)
from testbed.problems import random_problem, small_problem
from testbed.scoring import hold_out_error

import pymanopt_mras as mras

PROBLEMS = 300
EFFECT_TRIALS = 4  # of each effect
RATES = (0.1, 0.01, 0.001, 1e-6)


def _silent_scores(trial, result):
    return np.delete(result.scores, trial.active)


def false_alarms():
    """A device is active if its score passes minus the log of the rate, so one run gives all."""
    header("rate asked for", *RATES)
    rows = {
        "`medium`, 6 sending": (mras.setting("medium"), 200),
        "`flat`, 20 sending": (mras.setting("flat"), 30),
    }
    for label, (scenario, trials) in rows.items():
        scores = run(scenario, trials, {"scores": _silent_scores}).scores
        line(
            f"{label}: {scores.size} tests",
            *(f"{np.mean(scores >= -np.log(r)):.2g}" for r in RATES),
        )


def random_problems():
    found = run(partial(random_problem, files=[links(name) for name in TRACED]), PROBLEMS)
    poor, good = (found.nmse > -3) | (found.aer > 0.2), found.nmse < -15
    header(f"of {PROBLEMS} random problems", "count")
    line("worse than -3 dB or AER 0.2", poor.sum())
    line("... with no warning", (poor & ~found.warned).sum())
    line("better than -15 dB", good.sum())
    line("... with a warning", (good & found.warned).sum())
    line("with a fault reported, though there is none", found.faults.sum())
    line(f"of {len(found.bars)} devices found, with bars within 3 dB", within_3_db(found))
    line(
        "the longest time over the median", f"{found.seconds.max() / np.median(found.seconds):.0f}"
    )


def _held_out(name, number):
    system, received, hidden = recordings.hold_out(name, number, SEED)
    result = quietly(mras.System(**system), received)
    ours = hold_out_error(lambda symbol: result.channel(0, symbol), hidden)
    theirs = hold_out_error(recordings.smoother(system, received), hidden)
    return ours, theirs, len({0} ^ set(result.active.tolist())), bool(result.warnings)


def _wrong_beside_a_weak_user(number):
    rng = np.random.default_rng([SEED, number])
    system, received = recordings.with_a_weak_user("renew", *rng.permutation(4)[:2], rng)
    return len({0, 1} ^ set(quietly(mras.System(**system), received).active.tolist()))


def real_recordings():
    columns = "captures", "`mras-plus`", "the smoother", "median gap", "worst gap"
    header("recording", *columns, "wrong devices", "warned")
    for name, count in recordings.SETS.items():
        ours, theirs, wrong, warned = np.transpose(in_parallel(partial(_held_out, name), count))
        errors = (f"{np.median(x):.1f} / {x.max():.1f}" for x in (ours, theirs))
        gaps = f"{np.median(ours - theirs):+.1f}", f"{(ours - theirs).max():+.1f}"
        line(f"`{name}`", count, *errors, *gaps, int(wrong.sum()), int(warned.sum()))
    wrong = sum(in_parallel(_wrong_beside_a_weak_user, 8))
    line("`renew`, with a second user 15 dB down", 8, "", "", "", "", wrong, "")


def _under_an_effect(effect, symbols, number):
    """The NMSE; that of the better floor; whether it warned; and whether it is silently wrong."""
    rng = np.random.default_rng([SEED, number, zlib.crc32(effect.__name__.encode())])
    effect(link := effects.draw_link(rng, symbols), rng)
    system, received, truth = link.system, link.received(), link.truth()

    def error(result):
        left = np.array([result.channel(n) for n in link.active]) - truth
        return 10 * np.log10(np.sum(np.abs(left) ** 2) / np.sum(np.abs(truth) ** 2))

    result, floor = quietly(system, received), error(quietly(system, received, faults=False))
    if symbols > 1:
        first = system.pilots[:, None, : effects.BAND]
        alone = mras.System.from_grid(first, num_delays=12, num_antennas=len(received))
        floor = min(floor, error(quietly(alone, received[:, : effects.BAND])))
    forecast = result.error_variance.sum() / np.sum(np.mean(np.abs(truth) ** 2, axis=(1, 2)))
    is_wrong = result.active.tolist() != link.active.tolist()
    is_wrong |= error(result) > max(-25, 10 * np.log10(forecast + 1e-30) + 6)
    return error(result), floor, bool(result.warnings), is_wrong and not result.warnings


def _effect_line(name, rows):
    errors, floors, warned, silent = np.transpose(rows)
    counts = (int(x.sum()) for x in (warned, silent, errors > floors + 3))
    line(name, f"{np.median(errors):.1f} / {errors.max():.1f}", *counts)


def unknown_effects():
    header("effect", "NMSE", "warned", "silently wrong", "over 3 dB worse than a floor")
    runs = [
        (effect, symbols, n)
        for effect, symbols in effects.EFFECTS.items()
        for n in range(EFFECT_TRIALS)
    ]
    rows = in_parallel(lambda number: _under_an_effect(*runs[number]), len(runs))
    for effect, own in zip(effects.EFFECTS, np.reshape(rows, (-1, EFFECT_TRIALS, 4)), strict=True):
        if own[:, 3].any() or (own[:, 0] > own[:, 1] + 3).any():
            _effect_line(effect.__name__.replace("_", " "), own)
    _effect_line(f"all {len(rows)} trials of {len(effects.EFFECTS)} effects", rows)


def _faultless(rng):
    name = [*TRACED, "nist_qd_60ghz"][rng.integers(4)]
    changes = {"channel": links(name), "snr_db": rng.uniform(5, 25)}
    changes["subcarrier_spacing"] = 960e3 if name == "nist_qd_60ghz" else 120e3
    return mras.setting(["small", "radio", "traced"][rng.integers(3)], **changes)


def _behind_the_best(number):
    trial = draw(small_problem, number)
    others = [{"model": x} for x in ("clusters", "cells", "rays", "diffuse", "free")]
    best = min(mras.nmse(trial, solve(trial, **x)) for x in (*others, {"method": "nomp"}))
    return mras.nmse(trial, solve(trial)) - best


def other_checks():
    header("what", "measured")
    line(
        "faultless draws of the outside path lists that name a fault",
        f"{run(_faultless, 100).faults.sum()} of 100",
    )
    gaps = np.array(in_parallel(_behind_the_best, 100))
    line(
        "small problems: dB behind the best of the forced kinds and `nomp`",
        f"median {np.median(gaps):.1f}, worst {gaps.max():.1f}; {np.sum(gaps > 4)} of 100 over 4",
    )


if __name__ == "__main__":
    main(__doc__, false_alarms, random_problems, real_recordings, unknown_effects, other_checks)
