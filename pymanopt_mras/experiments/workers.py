"""Run jobs on local processes or on a Dask cluster, one at a time on each worker.

One at a time means that a worker's death names its job, and that no two jobs mix their warnings.
"""

import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

from pymanopt_mras.errors import InputError
from pymanopt_mras.version import __version__
from .fingerprint import package_fingerprint

_DEATHS = 2  # of workers that run one job, after which the job has failed
_POLL = 0.05  # seconds
_PATIENCE = 15.0  # seconds for a cluster to answer, or to have a worker
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class WorkerLostError(RuntimeError):
    """The cluster or its workers are gone. What finished is on disk."""


class Died(Exception):
    """The worker died under a job."""


class Pool(Protocol):
    """Workers, each with a name."""

    def workers(self) -> list[Any]:
        """The workers that are alive now."""

    def submit(self, worker: Any, job: bytes) -> Any:
        """Start a pickled callable, and give its future."""

    def collect(self, worker: Any, future: Any) -> Any | None:
        """The job's answer, or None if it is still running. Raises :class:`Died`."""


def run_jobs(
    pool: Pool, tasks: Iterable[Any], pickled: Callable[[Any], bytes]
) -> Iterator[tuple[Any, Any]]:
    """Each task with its answer as it finishes; with None if it kills the workers that run it.

    The tasks are taken only as they are needed.
    """
    fresh = ((task, 0) for task in tasks)  # each with the workers that it has killed
    queue, running, alive = deque(islice(fresh, 1)), dict[Any, tuple](), time.monotonic()
    while queue or running:
        if workers := pool.workers():
            alive = time.monotonic()
        elif not running and time.monotonic() > alive + _PATIENCE:
            yield from ((task, None) for task, deaths in queue if deaths)
            raise WorkerLostError(f"the cluster has had no worker for {_PATIENCE:g} s")
        for worker in workers:
            if queue and worker not in running:
                task, deaths = queue.popleft()
                running[worker] = task, deaths, pool.submit(worker, pickled(task))
                queue.extend(islice(fresh, not queue))
        busy = len(running)
        for worker, (task, deaths, future) in list(running.items()):
            try:
                if (answer := pool.collect(worker, future)) is None:
                    continue
            except Died:
                answer, deaths = None, deaths + 1
            del running[worker]
            if answer is None and deaths < _DEATHS:
                queue.appendleft((task, deaths))
            else:
                yield task, answer
        if len(running) == busy:
            time.sleep(_POLL / 10 if isinstance(pool, _Processes) else _POLL)


@contextmanager
def open_pool(jobs: int, scheduler: str | None) -> Iterator[Pool]:
    """So many local processes, or a cluster's workers."""
    pool = _Processes(jobs) if scheduler is None else _DaskPool(scheduler)
    try:
        yield pool
    finally:
        pool.close()


class _Processes:
    def __init__(self, count: int) -> None:
        self._executors: list[Any] = [None] * count

    def workers(self) -> list[int]:
        return list(range(len(self._executors)))

    def submit(self, worker: int, job: bytes) -> futures.Future:
        from joblib.externals.loky import ProcessPoolExecutor

        if self._executors[worker] is not None:
            with suppress(futures.BrokenExecutor):  # it died while idle
                return self._executors[worker].submit(_run, job)
        self._executors[worker] = ProcessPoolExecutor(
            1, initializer=_follow_parent, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        return self._executors[worker].submit(_run, job)

    def collect(self, worker: int, future: futures.Future) -> Any | None:
        try:
            return future.result() if future.done() else None
        except futures.BrokenExecutor:
            self._executors[worker] = None
            raise Died from None

    def close(self) -> None:
        for executor in filter(None, self._executors):
            executor.shutdown(kill_workers=True)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the leader, and end when it does, even by ``kill -9``."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.name != "posix" or os.getppid() == parent:
            time.sleep(10 * _POLL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _build() -> str:
    python = ".".join(map(str, sys.version_info[:2]))
    return f"pymanopt-mras {__version__} ({package_fingerprint()}) on Python {python}"


def _run(job: bytes, build: str | None = None) -> Any:
    if build not in (None, _build()):
        raise RuntimeError(f"it has {_build()}, and this sweep has {build}")
    return pickle.loads(job)()


@dataclass
class _RunsWhenLoaded:
    """Loading its pickle runs the job, so a scheduler needs neither this package nor the user's."""

    job: bytes

    def __reduce__(self) -> tuple:
        return _run, (self.job, _build())


class _DaskPool:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "a scheduler needs Dask: install this package's [dask] extra"
            ) from None
        try:
            self._client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the scheduler {address}: {error}") from None
        self._alive: list[str] = []

    @contextmanager
    def _contact(self) -> Iterator[None]:
        try:
            if self._client.status != "running":
                raise OSError("it has closed the connection")
            yield
        except (OSError, RuntimeError, futures.CancelledError) as error:
            raise WorkerLostError(
                f"the scheduler is lost: {error or 'it does not answer'}"
            ) from None

    def workers(self) -> list[str]:
        with self._contact():
            ask = self._client.scheduler.ncores
            self._alive = list(self._client.sync(ask, callback_timeout=_PATIENCE))
        return self._alive

    def submit(self, worker: str, job: bytes) -> Any:
        with self._contact():
            loaded = pickle.dumps(_RunsWhenLoaded(job))
            return self._client.submit(pickle.loads, loaded, workers=[worker], pure=False)

    def collect(self, worker: str, future: Any) -> Any | None:
        with self._contact():
            if future.status == "finished":
                with suppress(TimeoutError):  # its worker has just died
                    return future.result(timeout=_PATIENCE)
            error = future.exception() if future.status == "error" else None
            if type(error).__name__ == "KilledWorker" or worker not in self._alive:
                future.cancel()
                raise Died
        if error is not None:
            raise InputError(
                f"the worker {worker} cannot run this sweep: {error}; install the same Python and "
                "the same packages there"
            )
        return None

    def close(self) -> None:
        with suppress(Exception):  # a lost scheduler has been reported already
            self._client.close(timeout=2)
