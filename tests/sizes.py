"""Moving the sizes at which methods change, so that small tables reach both sides."""


def switch_at(patch, runs):
    for module in ("emulith.structures._two_stages.fitting", "emulith._emulator.recipe"):
        patch.setattr(f"{module}.MOST_EXACT_RUNS", runs)
    patch.setattr("emulith.structures._two_stages.fitting.LEAST_OTHER_RUNS", runs // 10)
    patch.setattr("emulith.structures._two_stages.fitting.PILOT_TERMS", 300)
    patch.setattr("emulith.structures._two_stages.fitting.MOST_TERMS", 2100)
    patch.setattr("emulith.structures._two_stages.fitting.CHECKED_RUNS", 600)
    patch.setattr("emulith.structures._two_stages.fitting.LEAST_CHECKED_RUNS", 200)
