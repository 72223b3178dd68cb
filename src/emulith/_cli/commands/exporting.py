"""The command that hands an emulator over to programs that have no Python."""

from typing import Annotated

from emulith._cli.console import remark
from emulith._cli.options import Model, option, output, switch


def export(
    model: Model,
    *,
    output: Annotated[str, output("A .c file, which gets a .h beside it, or an .fmu.")],
    sd: Annotated[
        bool, switch("--sd/--no-sd", "Without the standard deviation, the file is far smaller.")
    ] = True,
    name: Annotated[
        str | None,
        option("NAME", "What the names in C start with. By default, the file's."),
    ] = None,
) -> None:
    """Write an emulator as C99, or as a source FMU.

    \b
      emulith export model.emu -o wing.c
      emulith export model.emu -o wing.fmu --no-sd
    """
    from emulith._cli.files import Files
    from emulith._export import checked_target

    files, path = Files(), checked_target(output)
    emulator = files.model(model)
    files.claim("model", output)
    emulator.export(output, sd=sd, name=name)
    header = f" and {path.with_suffix('.h')}" if path.suffix.lower() == ".c" else ""
    remark(f"Saved {output}{header}.")
