"""The optimise command."""

from typing import Annotated

import emulith as em
from emulith._cli.console import say_result
from emulith._cli.options import (
    Aim,
    Distributions,
    Json,
    Level,
    Model,
    Seed,
    Workers,
    option,
    output,
)
from emulith._cli.pictures import Pictures


def optimise(
    model: Model,
    *,
    aim: Aim,
    distributions: Distributions = None,
    probability: Annotated[
        float, option("P", "The least chance that a run at the optimum keeps all the limits.")
    ] = 0.95,
    tolerance: Annotated[
        float | None, option("VALUE", "How much worse than the best is nearly as good.")
    ] = None,
    as_json: Json = False,
    output: Annotated[str | None, output("Write the points, the best first, as a table.")] = None,
    plot: Annotated[str | None, option("FILE", "Plot the points: .png, .svg or .pdf.")] = None,
    level: Level = 0.95,
    seed: Seed = 0,
    workers: Workers,
) -> None:
    """Find the best inputs, or with several objectives the Pareto set.

    \b
      emulith optimise model.emu --minimise drag --subject-to 'lift>=0.4'
      emulith optimise model.emu --minimise drag --maximise lift --plot front.png
    """
    from emulith._cli.files import Files
    from emulith._cli.variation import variation
    from emulith._tables.writing import write_table

    files = Files()
    emulator = files.model(model)
    space = variation(files, emulator, distributions, None)
    files.claim("table", output)
    files.claim("plot", plot)
    with workers.started():
        result = em.optimise(
            emulator,
            inputs=space,
            probability=probability,
            tolerance=tolerance,
            level=level,
            seed=seed,
            **aim.arguments(),
        )
    with Pictures() as pictures:
        pictures.plot(plot, "optimum", result)
        if output:
            write_table(result.to_frame(), output)
        if output != "-":
            say_result(result, as_json)
