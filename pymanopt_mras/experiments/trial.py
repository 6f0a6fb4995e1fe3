"""One trial of a sweep: the unit of work that a worker does."""

import copy
import inspect
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pymanopt_mras._helpers import checks
from pymanopt_mras.access_point.memory.memory import Memory
from pymanopt_mras.access_point.point import AccessPoint
from pymanopt_mras.detection.estimates import as_estimate
from pymanopt_mras.detection.result import Result
from pymanopt_mras.errors import InputError, MrasWarning
from pymanopt_mras.estimators.estimation import estimate
from pymanopt_mras.payload.data import Data
from pymanopt_mras.payload.detect import DEFAULT_ROUNDS, read_data
from pymanopt_mras.simulation.cell import simulate_slots
from pymanopt_mras.simulation.metrics import activity_errors, bit_errors, nmse, packet_errors
from pymanopt_mras.simulation.oracle import oracle_bound
from pymanopt_mras.simulation.scenario import Scenario
from pymanopt_mras.simulation.trial import Trial, simulate
from .contenders import ORACLE, TRUE_CHANNEL, Contender

MEASURES = ("nmse_db", "aer", "miss_rate", "false_alarm_rate", "seconds")
_BLANK: dict[str, Any] = dict.fromkeys([*MEASURES, "scores", "stop_reason"]) | {"error": ""}


def run_trial(
    seed: list[int], scenario: Scenario, values: dict, entry: Contender
) -> dict[str, Any]:
    """Draw a trial and run one method on it. The answer is one line of the journal."""
    outcome = dict(_BLANK)
    options = entry.options_at(values) | entry.tuning_at(values, scenario)
    with threadpool_limits(1):
        trial, earlier = _drawn(scenario, values, np.random.default_rng(seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MrasWarning)
            try:
                outcome |= _measure(entry, options, trial, earlier)
            except (Exception, SystemExit) as error:
                outcome["error"] = _in_words(error)
    texts = [*(str(item.message) for item in caught), *outcome.get("failed_measures", ())]
    return {
        "active": trial.active.tolist(),
        "num_devices": scenario.num_devices,
        "outcome": outcome | {"warning": "; ".join(dict.fromkeys(texts))},
    }


def fatal_run(scenario: Scenario) -> dict[str, Any]:
    """The line for a run that killed its workers."""
    error = "the worker died twice on this trial, perhaps from a crash or for want of memory"
    outcome = _BLANK | {"error": error, "warning": ""}
    return {"active": [], "num_devices": scenario.num_devices, "outcome": outcome}


def _in_words(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _drawn(
    scenario: Scenario, values: dict, rng: np.random.Generator
) -> tuple[Trial, Iterable[Trial] | None]:
    """The trial, and any slots that come before it. In those the devices wake in turn."""
    if not (count := values.get("warm_up")):
        return simulate(scenario, rng), None
    total = scenario.num_devices
    size = min(values.get("warm_up_active", scenario.num_active), total)
    turns = np.resize(rng.permutation(total), (count, size))
    slots = simulate_slots(scenario, count + 1, rng, active=[*turns, None])
    return slots[count], map(slots.__getitem__, range(count))


def _measure(
    entry: Contender, options: dict, trial: Trial, earlier: Iterable[Trial] | None
) -> dict[str, Any]:
    if entry.method == ORACLE:
        return {"nmse_db": oracle_bound(trial) if len(trial.active) else None}
    if entry.method == TRUE_CHANNEL:
        data = cache(partial(_data, trial, trial, 0))
        return _more(trial, data, lambda: trial.packet and trial.packet.decode(data()), {})
    sys.modules.update(entry.lazy_modules)
    receiver = _Listener(entry, options, earlier)
    start = time.perf_counter()
    result = receiver.estimated(trial)
    seconds = time.perf_counter() - start
    result = as_estimate(result, trial.system.num_devices)
    errors, scores = activity_errors(trial, result), getattr(result, "scores", None)
    if scores is not None:
        scores = checks.numeric_array("scores", scores, real=True)
        if scores.shape != (trial.system.num_devices,):
            raise InputError(f"scores has shape {scores.shape}; one for each device is wanted")
    data = cache(partial(_data, trial, result, receiver.rounds))
    heard = cache(partial(receiver.heard, trial))
    own = {x: partial(_own, x, f, trial, result, data, heard) for x, f in entry.measures.items()}
    return {
        "nmse_db": nmse(trial, result) if len(trial.active) else None,
        "aer": errors.aer,
        "miss_rate": errors.miss_rate,
        "false_alarm_rate": errors.false_alarm_rate,
        "seconds": seconds,
        "stop_reason": str(getattr(result, "stop_reason", "")) or None,
        "scores": None if scores is None else scores.tolist(),
    } | _more(trial, data, heard, own)


class _Listener:
    """A contender with its options, once it has heard the earlier slots."""

    def __init__(self, entry: Contender, options: dict, earlier: Iterable[Trial] | None) -> None:
        self._entry, self._options = entry, dict(options)
        self.rounds = self._options.pop("data_rounds", DEFAULT_ROUNDS)
        self._passes = self._options.pop("passes", None) if "passes" in entry.ours else None
        remembers = "memory" in entry.ours and self._options.pop("memory", True)
        self._memory = Memory() if remembers and earlier is not None else None
        with warnings.catch_warnings(action="ignore", category=MrasWarning):
            for trial in earlier if earlier is not None and self._memory else ():
                if self.heard(trial) is None and self._memory and not callable(entry.method):
                    self._memory.learn(self.estimated(trial))

    def estimated(self, trial: Trial) -> Any:
        """From the pilots alone."""
        method, received, options = self._entry.method, trial.received.copy(), self._told(trial)
        if callable(method):
            return method(copy.copy(trial.system), received, **options)
        return estimate(trial.system, received, method=method, memory=self._memory, **options)

    def heard(self, trial: Trial) -> Any:
        """What an access point with this method receives; None if no packets were sent."""
        if trial.packet is None or trial.grid is None:
            return None
        method, options = self._entry.method, self._told(trial)
        if callable(method):  # its options may have any names
            method, options = partial(method, **options), {}
        point = AccessPoint(
            trial.system,
            trial.packet,
            self._memory,
            self._passes,
            method=method,
            rounds=self.rounds,
            **options,
        )
        return point.receive(trial.grid)

    def _told(self, trial: Trial) -> dict[str, Any]:
        """A varied value comes before the truth."""
        truth = {"noise_variance": trial.noise_variance, "num_active": len(trial.active)}
        return {name: truth[name] for name in self._entry.asks} | self._options


def _data(trial: Trial, result: Any, rounds: int) -> Data | None:
    """``detect_data`` after any method; None if the slot has no data."""
    if trial.grid is None:
        return None
    if not isinstance(result, Result | Trial):
        channels = [result.channel(device) for device in result.active]
        result = trial.system, result.active, channels
    return read_data(result, trial.grid, trial.data_format, rounds)


def _own(
    name: str, measure: Callable, trial: Trial, result: Any, data: Callable, heard: Callable
) -> float | None:
    """A measure may give None, for a trial on which it has no meaning."""
    wanted, known = (
        list(inspect.signature(measure).parameters)[2:],
        {"data": data, "reception": heard},
    )
    value = measure(trial, result, **{x: known[x]() for x in known if x in wanted})
    return None if value is None else checks.number(f"the measure {name}", np.multiply(value, 1.0))


def _more(trial: Trial, data: Callable, heard: Callable, own: dict) -> dict:
    """The further measures. One that fails leaves the others as they are."""
    ours: dict[str, Callable] = {}
    if trial.grid is not None and len(trial.active):
        ours["ber"] = lambda: bit_errors(trial, data()).ber
    if trial.payloads:
        ours["packet_loss"] = lambda: packet_errors(trial, heard()).loss
    found, failures = {}, []
    for name, measure in (ours | own).items():
        try:
            found[name] = measure()
        except (Exception, SystemExit) as error:
            failures.append(f"{name} could not be measured: {_in_words(error)}")
    return {"more": found} | ({"failed_measures": failures} if failures else {})
