"""What a capture is: the system, its axes, the operator, and the effects of a receiver."""
