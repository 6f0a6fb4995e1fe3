"""What a capture may hold beyond its devices: faults of the radios, and further coordinates."""
