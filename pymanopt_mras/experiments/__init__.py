"""Monte Carlo sweeps: an ``Experiment`` goes in, and a folder of tables and plots comes out.

Start at ``runner.py``; ``trial.py`` is what one worker does.
"""

from .experiment import Experiment
from .experiment_file import load_experiment
from .runner import SweepResult, sweep

__all__ = ["Experiment", "SweepResult", "load_experiment", "sweep"]
