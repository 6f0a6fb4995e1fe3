"""The scoreboard: the working tree against a revision, on the same fixed draws.

A row is over budget if its mean error rises by more than 0.3 dB, or a draw newly fails with no
warning. The exit status is then 1.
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
from pathlib import Path

import common
import numpy as np
import scoring
from joblib.externals.loky import ProcessPoolExecutor
from rows import ROWS

ROOT = Path(__file__).resolve().parent.parent
CACHE = ROOT / ".scoreboard_cache"
RELEASE = "e424a4c"
BUDGET_DB = 0.3
FAILURE_DB = 6.0  # a draw this much worse than before, and than its own error bars, has failed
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
    trial = common.draw(ROWS[name].scenario, number, seed + zlib.crc32(name.encode()))
    system = {key: value for key, value in vars(trial.system).items() if np.any(value)}
    system["subcarriers"] = trial.system.subcarriers
    if "combiner" in system:
        system.pop("antennas", None)
    truth = {device: trial.channel(device) for device in trial.active.tolist()}
    return system, trial.received, truth, ROWS[name].options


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
        key = hashlib.sha256(pickle.dumps((task[1].tobytes(), sorted(task[0]), task[3])))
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


def newly_silent(new, old):
    """Whether a draw went wrong with no warning, where the revision was right or warned."""
    if new["warned"]:
        return False
    unforeseen = np.min(new["bars"], initial=0) < -FAILURE_DB
    worse = new["nmse"] > old["nmse"] + FAILURE_DB and unforeseen
    return worse or new["wrong"] > (0 if old["warned"] else old["wrong"])


def summary(pairs):
    """A row's cells, and whether it is over budget."""
    sides = list(zip(*pairs, strict=True))
    changes = np.array([new["nmse"] - old["nmse"] for new, old in pairs])
    silent = sum(newly_silent(*pair) for pair in pairs)

    def both(measure):
        return " > ".join(measure(side) for side in sides[::-1])

    def bars(side):
        ratios = np.concatenate([each["bars"] for each in side])
        return f"{np.mean(np.abs(ratios) <= 3):.0%}" if len(ratios) else "-"

    pace = sides[1][0]["now"] / sides[1][0]["seconds"]
    ours = sum(new["seconds"] for new in sides[0])
    theirs = sum(old.get("now", pace * old["seconds"]) for old in sides[1])
    over = changes.mean() > BUDGET_DB or silent > 0
    cells = [
        len(pairs),
        f"{np.median([new['nmse'] for new in sides[0]]):.1f}",
        f"{changes.mean():+.2f}",
        f"{changes.max():+.1f}",
        *(
            both(lambda side, key=key: str(sum(each[key] for each in side)))
            for key in ("wrong", "warned", "fault")
        ),
        both(bars),
        f"{ours / theirs:.2f}",
        f"{silent} silent" if silent else "over" if over else "",
    ]
    return cells, over


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default=RELEASE, metavar="REV")
    parser.add_argument("--rows", nargs="+", default=["*"], help=f"patterns of: {', '.join(ROWS)}")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "channels")
    parser.add_argument("--seed", type=int, default=0, help="other draws (default: 0)")
    parser.add_argument("--times", type=int, default=1, help="this many times the draws")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    for pattern in arguments.rows:
        if not fnmatch.filter(ROWS, pattern):
            parser.error(f"no row matches {pattern}")
    return arguments


def main():
    arguments = parse()
    common.options.data = arguments.data
    names = [n for n in ROWS if any(fnmatch.fnmatch(n, p) for p in arguments.rows)]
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
        "faults",
        "bars",
        "time",
    )
    common.header("row", *columns, "budget")
    with ThreadPoolExecutor(arguments.jobs) as threads:
        running = {
            name: [
                threads.submit(board.pair, name, n)
                for n in range(ROWS[name].draws * arguments.times)
            ]
            for name in names
        }
        for name, futures in running.items():
            try:
                cells, over = summary([future.result() for future in futures])
            except common.AbsentError as error:
                common.line(name, f"skipped: {error}")
                continue
            common.line(name, *cells)
            failed += [name] * bool(over)
    print(f"\nover budget: {', '.join(failed) or 'none'}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
