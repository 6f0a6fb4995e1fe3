"""From a finished fit to a solution: each device's test, and the warnings."""
