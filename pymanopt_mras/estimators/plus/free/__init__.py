"""Terms with any gains on the antennas, under a learnt delay profile."""
