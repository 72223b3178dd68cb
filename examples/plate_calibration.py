"""The setting in which the gallery and the benchmarks calibrate our stand-in plate."""

PLAUSIBLE = {
    "stiffness": (35.0, 80.0),
    "foundation": (12.0, 30.0),
    "load_x": (0.7, 0.9),
    "load_width": (0.06, 0.12),
}
TRUTH = {"stiffness": 55.0, "foundation": 20.0, "load_x": 0.8, "load_width": 0.09}
NOISE_SD = 0.005  # mm
