"""Monte Carlo sweeps, and the paper's figures."""

from .experiment import Experiment
from .experiment_file import load_experiment
from .runner import SweepResult, sweep

__all__ = ["Experiment", "SweepResult", "load_experiment", "sweep"]
