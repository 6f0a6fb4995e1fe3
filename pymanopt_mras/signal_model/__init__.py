"""What the receiver knows: the system, its axes, the operator and its faults."""
