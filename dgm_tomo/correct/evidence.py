"""What counts as evidence of a fault. These are the thresholds that several searches share."""

SIGMAS = 4  # of a score's scatter, beyond which it is no chance: one false alarm in 30 000 trials
EXCESS = 1.3  # the factor over the noise, from which there is something to explain
MARGIN = 1.3  # the factor by which a loser must leave more unexplained than the winner
CLEAR = 0.7  # the most that a cause may leave unexplained, as a share of what its control leaves
SLIGHT_MISFIT = 0.03  # a share of the data that a pilot may leave of a sound scan
LEAST_EFFECT = 0.05  # the share by which a fault must change the values to matter
AIR_TOLERANCE = 0.02  # of the contrast: how far from the air's level, beyond noise, a value is still air
AIR_SHARE = 0.1  # of an object's typical value, or of a shadow's depth: what is fainter counts as air
SECTORS = 16  # runs of views, each of which is evidence of its own
