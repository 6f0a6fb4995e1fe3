"""One trial of a sweep: the unit of work that a worker does."""

import copy
import sys
import time
import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pymanopt_mras._helpers import checks
from pymanopt_mras.detection.estimates import as_estimate
from pymanopt_mras.detection.result import Result
from pymanopt_mras.errors import InputError, MrasWarning
from pymanopt_mras.estimators.estimation import estimate
from pymanopt_mras.payload.detect import DEFAULT_ROUNDS, read_data
from pymanopt_mras.simulation.metrics import activity_errors, bit_errors, nmse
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
    with threadpool_limits(1):
        trial = simulate(scenario, np.random.default_rng(seed))
        outcome = _outcome(
            entry, entry.options_at(values) | entry.tuning_at(values, scenario), trial
        )
    return {
        "active": trial.active.tolist(),
        "num_devices": scenario.num_devices,
        "outcome": outcome,
    }


def fatal_run(scenario: Scenario) -> dict[str, Any]:
    """The line for a run that killed its workers."""
    error = "the worker died twice on this trial, perhaps from a crash or for want of memory"
    outcome = _BLANK | {"error": error, "warning": ""}
    return {"active": [], "num_devices": scenario.num_devices, "outcome": outcome}


def _outcome(entry: Contender, options: dict, trial: Trial) -> dict[str, Any]:
    outcome = dict(_BLANK)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MrasWarning)
        try:
            outcome |= _measure(entry, options, trial)
        except (Exception, SystemExit) as error:
            outcome["error"] = f"{type(error).__name__}: {error}"
    return outcome | {"warning": "; ".join(dict.fromkeys(str(item.message) for item in caught))}


def _measure(entry: Contender, options: dict, trial: Trial) -> dict[str, Any]:
    if entry.method == ORACLE:
        return {"nmse_db": oracle_bound(trial) if len(trial.active) else None}
    if entry.method == TRUE_CHANNEL:
        return {"more": _bit_error_rate(trial, trial, 0)}
    rounds = options.pop("data_rounds", DEFAULT_ROUNDS)
    truth = {"noise_variance": trial.noise_variance, "num_active": len(trial.active)}
    options = {name: truth[name] for name in entry.asks} | options  # a varied value comes first
    sys.modules.update(entry.lazy_modules)
    received, start = trial.received.copy(), time.perf_counter()
    if callable(entry.method):
        result = entry.method(copy.copy(trial.system), received, **options)
    else:
        result = estimate(trial.system, received, method=entry.method, **options)
    seconds = time.perf_counter() - start
    result = as_estimate(result, trial.system.num_devices)
    errors, scores = activity_errors(trial, result), getattr(result, "scores", None)
    if scores is not None:
        scores = checks.numeric_array("scores", scores, real=True)
        if scores.shape != (trial.system.num_devices,):
            raise InputError(f"scores has shape {scores.shape}; one for each device is wanted")
    return {
        "nmse_db": nmse(trial, result) if len(trial.active) else None,
        "aer": errors.aer,
        "miss_rate": errors.miss_rate,
        "false_alarm_rate": errors.false_alarm_rate,
        "seconds": seconds,
        "stop_reason": str(getattr(result, "stop_reason", "")) or None,
        "scores": None if scores is None else scores.tolist(),
        "more": _bit_error_rate(trial, result, rounds) | _own_measures(entry, trial, result),
    }


def _own_measures(entry: Contender, trial: Trial, result: Any) -> dict[str, float | None]:
    """A measure may give None, for a trial on which it has no meaning."""
    found = {name: measure(trial, result) for name, measure in entry.measures.items()}
    return {
        name: None if x is None else checks.number(f"the measure {name}", np.multiply(x, 1.0))
        for name, x in found.items()
    }


def _bit_error_rate(trial: Trial, result: Any, rounds: int) -> dict[str, float]:
    """Of ``detect_data`` after any method; nothing if no data was sent."""
    if trial.grid is None or not len(trial.active):
        return {}
    if not isinstance(result, Result | Trial):
        channels = [result.channel(device) for device in result.active]
        result = trial.system, result.active, channels
    return {"ber": bit_errors(trial, read_data(result, trial.grid, trial.data_format, rounds)).ber}
