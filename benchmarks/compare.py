"""The scoreboard: the working tree against a revision, on the same fixed draws.

A row is over budget, and the exit status is then 1, if any of these is true:

- its mean error on any symbol rises by more than 0.3 dB;
- a draw is silently wrong, whatever the revision did;
- there are more wrong devices than chance allows;
- its error bars are further from the true errors;
- more of its draws name a fault that was not simulated;
- it takes longer, by more than the machine's noise.

A second table has the relations: pairs of captures of which the second cannot be harder. One fails
if the second's error is over 3 dB above the first's. A third has the chains, from a grid or a
recording to bits or bursts. One fails if more is wrong, if a draw is silently wrong, or on time.
"""

import argparse
import fnmatch
import hashlib
import io
import json
import pickle
import subprocess
import sys
import tarfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from testbed import common, recordings, scoring, verdicts
from testbed.relations import RELATIONS
from testbed.rows import CHAINS, ROWS

ROOT = Path(__file__).resolve().parent.parent
CACHE = ROOT / ".scoreboard_cache"
RELEASE = "b1db9dd"
BUDGET_DB, RELATION_DB = 0.3, 3.0
BARS_DB = 0.75  # by which the bars' mean distance from the true errors may grow
SLOWER = 1.25  # two runs of the same code differ by less than this ratio,
JITTER = 0.01  # and these seconds a draw
RELATION_DRAWS = 3
MORE_WRONG, FEW_WRONG = 1.15, 2e-4  # a chain's wrong share may grow by this factor, and this much
MOST_SYMBOLS = 14  # that are scored in one draw
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def git(*arguments):
    done = subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
    if done.returncode:
        sys.exit(f"git {' '.join(arguments)}: {done.stderr.decode().strip()}")
    return done.stdout


def checked_out(revision):
    """A folder that holds the revision's package, and its cached scores."""
    commit = git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    if not (folder := CACHE / commit).exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "pymanopt_mras"))) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)
            archive.extractall(unfinished := folder.with_suffix(".part"))
        unfinished.rename(folder)
    return folder


def task_of(name, number, seed):
    """The arguments of ``scoring.score``. The working tree draws for both sides."""
    row, seed = ROWS[name], seed + zlib.crc32(name.encode())
    if isinstance(row.scenario, str):
        system, received, hidden = recordings.hold_out(row.scenario, number, seed)
        return system, received, {"hidden": hidden}, row.options
    trial = common.draw(row.scenario, number, seed)
    return (*task_of_trial(trial), row.options)


def arguments_of(system):
    arguments = {key: value for key, value in vars(system).items() if np.any(value)}
    arguments["subcarriers"] = system.subcarriers
    if "combiner" in arguments:
        arguments.pop("antennas", None)
    return arguments


def task_of_trial(trial):
    symbols = np.linspace(0, trial.system.symbols.max(), MOST_SYMBOLS).round().astype(int)
    truth = {
        symbol: {device: trial.channel(device, symbol) for device in trial.active.tolist()}
        for symbol in np.unique(symbols).tolist()
    }
    return arguments_of(trial.system), trial.received, truth


class Board:
    """Workers for each of the two copies of the package."""

    def __init__(self, revision, jobs, seed):
        self.folder, self.seed = checked_out(revision), seed
        self.ours, self.theirs = (
            ProcessPoolExecutor(
                jobs, initializer=scoring.use_package, initargs=[at], env=ONE_THREAD
            )
            for at in (ROOT, self.folder)
        )

    def pair(self, name, number):
        """One draw's new and old scores. A row's first draw runs the revision again, to learn how
        much faster the machine is than when the others were cached."""
        task = task_of(name, number, self.seed)
        measures = Path(scoring.__file__).read_bytes()
        key = hashlib.sha256(pickle.dumps((task[1].tobytes(), sorted(task[0]), task[3], measures)))
        path = self.folder / f"{key.hexdigest()[:24]}.json"
        new = self.ours.submit(scoring.score, *task).result()
        if not path.exists():
            old = self.theirs.submit(scoring.score, *task).result()
            path.write_text(json.dumps(old))
            return new, old | {"now": old["seconds"]}
        old = json.loads(path.read_text())
        if not number:
            old["now"] = self.theirs.submit(scoring.score, *task).result()["seconds"]
        return new, old

    def related(self, name, number):
        """By how many dB the easier capture of a pair comes out worse."""
        rng = np.random.default_rng([self.seed + zlib.crc32(name.encode()), number])
        harder, easier = (
            self.ours.submit(scoring.score, *task_of_trial(trial), {}).result()
            for trial in RELATIONS[name](rng)
        )
        return easier["nmse"][0] - harder["nmse"][0], scoring.is_silently_wrong(easier)

    def chained(self, name, number):
        """One draw's new and old scores, measured back to back."""
        drawn = CHAINS[name][0](
            np.random.default_rng([self.seed + zlib.crc32(name.encode()), number])
        )
        plain = {"system": arguments_of(drawn.system), "ofdm": drawn.ofdm and vars(drawn.ofdm)}
        sides = self.ours, self.theirs
        return [side.submit(verdicts.score_chain, vars(drawn) | plain).result() for side in sides]

    def timed_again(self, name, number):
        """One draw's seconds on both sides, measured back to back."""
        task = task_of(name, number, self.seed)
        sides = self.ours, self.theirs
        return [side.submit(scoring.score, *task).result()["seconds"] for side in sides]


def is_slower(seconds):
    """Whether (draws, 2) new and old times differ by more than the machine's noise."""
    ours, theirs = np.sum(seconds, axis=0)
    return ours > SLOWER * theirs + JITTER * len(seconds)


def times_of(name, pairs, board, threads):
    """(draws, 2) new and old seconds. A row that seems slower is timed again, to be sure."""
    pace = pairs[0][1]["now"] / pairs[0][1]["seconds"]
    seconds = [(new["seconds"], old.get("now", pace * old["seconds"])) for new, old in pairs]
    if not is_slower(seconds):
        return np.array(seconds)
    again = np.array(list(threads.map(partial(board.timed_again, name), range(len(pairs)))))
    return np.minimum(again, [(new["seconds"], old.get("now", np.inf)) for new, old in pairs])


def mean_changes(pairs):
    """The mean change in dB on each scored symbol. Draws may have different numbers of them."""
    changes = [np.subtract(new["nmse"], old["nmse"]) for new, old in pairs]
    count = max(map(len, changes))
    return np.mean([np.pad(each, (0, count - len(each)), "edge") for each in changes], axis=0)


def summary(name, seed, pairs, seconds):
    """A row's cells, and the ways in which it is over budget."""
    row, (new, old) = ROWS[name], zip(*pairs, strict=True)
    silent = [n for n, each in enumerate(new) if scoring.is_silently_wrong(each)]

    def both(measure):
        return measure(old), measure(new)

    def bars(side):
        ratios = np.concatenate([each["bars"] for each in side])
        return np.minimum(np.abs(ratios), 10).mean() if len(ratios) else 0.0

    def false_faults(side):
        if row.faults is None:
            return 0
        return sum(bool(set(each["faults"]) - set(row.faults)) for each in side)

    wrong = both(lambda side: sum(each["wrong"] for each in side))
    warned = both(lambda side: sum(each["warned"] for each in side))
    faults, distances, change = both(false_faults), both(bars), mean_changes(pairs).max()
    breaches = {
        "error": change > BUDGET_DB,
        f"silent {silent}": bool(silent),
        "devices": wrong[1] > wrong[0] + np.sqrt(wrong[0]) + 1,
        "bars": distances[1] > distances[0] + BARS_DB,
        "faults": faults[1] > faults[0],
        "time": is_slower(seconds),
    }
    cells = [
        len(pairs),
        f"{np.median([each['nmse'][0] for each in new]):.1f}",
        f"{change:+.2f}",
        f"{max(np.subtract(a['nmse'], b['nmse']).max() for a, b in pairs):+.1f}",
        *("{} > {}".format(*counts) for counts in (wrong, warned, faults)),
        "{:.1f} > {:.1f}".format(*distances),
        f"{np.divide(*seconds.sum(axis=0)):.2f}",
    ]
    return cells, [name for name, is_over in breaches.items() if is_over]


def chain_summary(pairs):
    """A chain's cells, and the ways in which it is over budget."""
    wrong, silent, seconds = (
        np.array([[side[name] for side in pair] for pair in pairs])
        for name in ("wrong", "silent", "seconds")
    )
    new, old = wrong.mean(axis=0)
    breaches = {
        "wrong": new > MORE_WRONG * old + FEW_WRONG,
        f"silent {np.flatnonzero(silent[:, 0]).tolist()}": silent[:, 0].any(),
        "time": is_slower(seconds),
    }
    cells = [
        len(pairs),
        f"{old:.2%} > {new:.2%}",
        "{1} > {0}".format(*silent.sum(axis=0)),
        f"{np.divide(*seconds.sum(axis=0)):.2f}",
    ]
    return cells, [name for name, is_over in breaches.items() if is_over]


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default=RELEASE, metavar="REV")
    parser.add_argument(
        "--rows",
        nargs="+",
        default=["*"],
        help=f"patterns of: {', '.join([*ROWS, *RELATIONS, *CHAINS])}",
    )
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "channels")
    parser.add_argument("--seed", type=int, default=0, help="other draws (default: 0)")
    parser.add_argument("--times", type=int, default=1, help="this many times the draws")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    for pattern in arguments.rows:
        if not fnmatch.filter([*ROWS, *RELATIONS, *CHAINS], pattern):
            parser.error(f"no row matches {pattern}")
    return arguments


def main():
    arguments = parse()
    common.options.data = arguments.data
    names, relations, chains = (
        [n for n in table if any(fnmatch.fnmatch(n, p) for p in arguments.rows)]
        for table in (ROWS, RELATIONS, CHAINS)
    )
    board, failed = Board(arguments.revision, arguments.jobs, arguments.seed), []
    print(
        f"Changes are in dB, below 0 if the working tree is better; a > b is {arguments.revision}'s"
    )
    print("value and then the working tree's.")
    columns = (
        "draws",
        "NMSE",
        "mean",
        "worst",
        "wrong devices",
        "warned",
        "false faults",
        "bars off by",
        "time",
    )
    common.header("row", *columns, "over budget")
    with ThreadPoolExecutor(arguments.jobs) as threads:
        for name in names:
            numbers = range(ROWS[name].draws * arguments.times)
            try:
                pairs = list(threads.map(partial(board.pair, name), numbers))
            except common.AbsentError as error:
                common.line(name, f"skipped: {error}")
                continue
            cells, breaches = summary(
                name, board.seed, pairs, times_of(name, pairs, board, threads)
            )
            common.line(name, *cells, ", ".join(breaches))
            failed += [name] * bool(breaches)
        common.header("relation", "draws", "median change", "worst", "over budget")
        for name in relations:
            numbers = range(RELATION_DRAWS * arguments.times)
            changes, silent = np.transpose(list(threads.map(partial(board.related, name), numbers)))
            breaches = ["error"] * bool(changes.max() > RELATION_DB) + ["silent"] * bool(
                silent.any()
            )
            figures = (f"{x:+.1f}" for x in (np.median(changes), changes.max()))
            common.line(name, len(changes), *figures, ", ".join(breaches))
            failed += [name] * bool(breaches)
        common.header("chain", "draws", "wrong", "silently", "time", "over budget")
        for name in chains:
            numbers = range(CHAINS[name][1] * arguments.times)
            try:
                cells, breaches = chain_summary(
                    list(threads.map(partial(board.chained, name), numbers))
                )
            except common.AbsentError as error:
                common.line(name, f"skipped: {error}")
                continue
            common.line(name, *cells, ", ".join(breaches))
            failed += [name] * bool(breaches)
    print(f"\nover budget: {', '.join(failed) or 'none'}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
