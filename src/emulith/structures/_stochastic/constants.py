"""Every constant of the noise model."""

LEAST_REPLICATES, LEAST_REPLICATE_SHARE = 20, 0.25
"""Runs are reduced to their settings if so many of them repeat a setting, and at least this share
of the settings' number. With fewer there is little to save, and little to learn of the noise."""
FALSE_ALARMS = 0.01
"""The chance, for a table whose noise is constant, that the test finds it to vary."""
LEAST_TESTED = 12
"""Independent errors, without which no test is made."""
LEAST_NOISE, LEAST_NOISE_SHARE = 1e-3, 0.5
"""Without replicates, what is left of a deterministic simulator can pass for noise. So its sd must
be this share of the output's, and its variance this share of a held-out run's."""
LEAST_RATIO = 1.5
"""Unless varying noise was asked for, its sd must differ by this factor among the runs."""
MOST_OWN_SHAPES = 24
"""More outputs than this share one shape of noise, each with a size of its own."""
SCREENED_OUTPUTS = 2000
"""Of more outputs with one kernel, so many are tested first."""
MOST_ERRORS = 20_000
"""The runs or settings from which the noise is estimated."""
TYPICAL_POINTS = 100
"""Under Vecchia's approximation, the points that show how much of an error is not noise."""
SCORING_STEPS = 4
"""Of Fisher scoring, in each fit of the noise."""
MOST_RATIO, LEAST_VARIANCE = 30.0, 1e-6
"""A squared error counts as at most so many times its variance, and at least this share of the
mean one."""
