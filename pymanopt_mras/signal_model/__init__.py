"""Systems, channels and simulated measurements."""
