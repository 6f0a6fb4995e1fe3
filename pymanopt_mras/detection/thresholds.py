"""The tuned numbers that several parts of the default method share. Each has one value."""

BY_CHANCE = 4.0  # standard deviations, which noise alone seldom reaches
SURE = 6.0  # nats beyond the most that chance would give, from which a match is real
POOR = 0.07  # the expected NMSE, -11.5 dB, from which a channel is called poor
MOST_LEFT = 0.2  # of the energy; more than this may be a crowd of devices that looks like noise
WEAK = 0.03  # of the strongest device's energy; a weaker device may be what a fault made of it
FEW_ROWS = 4  # on so few antennas, a grid of angles fits any wave
LEAST_COLUMNS = 8  # that a symbol needs, to be matched or measured on its own
LEAST_NOISE = 1e-12  # of a signal of unit power; a covariance with less cannot be inverted

# A beam's load is the share of its dimensions that a fit uses up.
CROWDED = 0.4  # the load from which devices in a beam may be missed, or pass for others
SATURATED = 0.75  # the load from which a fit would explain any signal
LEAST_FREE = 0.2  # the share of a beam's dimensions that always counts as unused
