"""Commands on saved models alone: show and link."""

from typing import Annotated, Any

import emulith as em
from emulith._cli.console import remark, say, say_json
from emulith._cli.options import Json, Model, Names, Seed, argument, option, output, split_names


def show(
    model: Model,
    *,
    as_json: Json = False,
    output: Annotated[str | None, output("Write the model's training runs as a table.")] = None,
    plot: Annotated[
        str | None, option("FILE", "Plot the correlation lengths, or the stages of a link.")
    ] = None,
    plot_levels: Annotated[
        str | None, option("FILE", "Plot the correlations between an input's levels.")
    ] = None,
    plot_warping: Annotated[
        str | None, option("FILE", "Plot where an ordinal input's levels lie.")
    ] = None,
    plot_failures: Annotated[str | None, option("FILE", "Plot where runs fail.")] = None,
    plot_noise: Annotated[str | None, option("FILE", "Plot how an output's noise varies.")] = None,
    of: Annotated[
        str | None, option("NAME", "Which input, if several have levels, or which output's noise.")
    ] = None,
) -> None:
    """Describe a saved emulator.

    \b
      emulith show model.emu --plot lengths.png
    """
    from emulith._cli.files import Files, save_plot
    from emulith._emulator.emulator import fit_of
    from emulith._tables.writing import write_table

    files = Files()
    emulator = files.model(model)
    files.claim("table", output)
    files.claim("plot", plot, plot_levels, plot_warping, plot_failures, plot_noise)
    if plot_failures:
        save_plot(em.plot.failures(emulator), plot_failures)
    if plot_noise:
        save_plot(em.plot.noise(emulator, of), plot_noise)
    if plot:
        draw = em.plot.link if fit_of(emulator).model.chained else em.plot.lengths
        save_plot(draw(emulator), plot)
    if plot_levels:
        save_plot(em.plot.level_correlation(emulator, of), plot_levels)
    if plot_warping:
        save_plot(em.plot.warping(emulator, of), plot_warping)
    if output:
        inputs, outputs = emulator.runs
        write_table(inputs.join(outputs), output)
    if output == "-":
        return
    if as_json:
        say_json(_facts(emulator))
    else:
        say(emulator)


def _facts(emulator: "em.Emulator") -> dict[str, Any]:
    from emulith._emulator.emulator import fit_of

    fit = fit_of(emulator)
    inputs, training = fit.inputs, fit.training
    columns: dict[str, Any] = dict.fromkeys(inputs.names)
    columns |= {c.name: {"low": c.low, "high": c.high} for c in inputs.continuous.values()}
    columns |= {
        c.name: {"levels": c.levels, "ordered": c.ordered} for c in inputs.categorical.values()
    }
    return {
        "structure": emulator.structure,
        "runs": None if training is None else len(training.runs),
        "inputs": columns,
        "outputs": emulator.outputs,
        "lengths": [
            {"kernel": label, "lengths": row.to_dict()}
            for label, row in emulator.lengths.iterrows()
        ],
        "log_likelihood": emulator.log_likelihood,
        "summary": str(emulator),
    }


def link(
    models: Annotated[list[str], argument("MODELS", "Two or more model files, in any order.")],
    *,
    output: Annotated[str, output("The model file to write.")],
    keep: Annotated[Names, option("NAMES", "Outputs to keep, though they feed an input.")] = None,
    plot: Annotated[str | None, option("FILE", "Draw the stages: .png, .svg or .pdf.")] = None,
    seed: Seed = 0,
) -> None:
    """Join emulators: each output feeds the inputs of its name.

    \b
      emulith link plume.emu ash.emu -o chain.emu
    """
    from emulith._cli.files import Files, save_plot

    files = Files()
    stages = [files.model(model) for model in models]
    files.claim("model", output)
    files.claim("plot", plot)
    linked = em.link(*stages, keep=split_names(keep), seed=seed)
    linked.save(output)
    if plot:
        save_plot(em.plot.link(linked), plot)
    say(linked)
    remark(f"Saved {output}.")
