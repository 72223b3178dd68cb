"""The same C as a source FMU of FMI 2.0, for co-simulation and model exchange."""

import hashlib
import io
import uuid
import zipfile
from typing import NamedTuple

import numpy as np

from emulith._emulator.emulator import Fit
from emulith._export.names import distinct, xml_name
from emulith._export.source import STATUSES, Source, render
from emulith._tables.schema import Categorical, Column


class _Input(NamedTuple):
    name: str
    description: str
    start: float
    levels: list[str]
    type: str
    """The name of its enumeration, if it has levels."""


def _input(column: Column, name: str, type_name: str) -> _Input:
    if isinstance(column, Categorical):
        levels = distinct(map(xml_name, column.levels))
        return _Input(name, "A categorical input", int(np.argmax(column.counts)), levels, type_name)
    middle = column.low / 2 + column.high / 2
    if column.logarithmic:
        middle = np.sqrt(column.low) * np.sqrt(column.high)
    description = f"From {column.low:.15g} to {column.high:.15g} in the runs"
    return _Input(name, description, float(middle), [], "")


def fmu_archive(fit: Fit, source: Source, sd: bool) -> bytes:
    """The same emulator always gives the same bytes."""
    kinds = {"mean": "The predicted mean"}
    if sd:
        kinds["sd"] = "The standard deviation of the prediction"
    outputs = [(f"{name}_{end}", kinds[end]) for end in kinds for name in fit.outputs.names]
    outputs.append(("in_range", "1 in or near the range of the runs, and 0 well outside it"))
    count = len(fit.inputs)
    variables = [*fit.inputs.names, *(name for name, _ in outputs)]
    # The standard keeps the names of types apart from those of variables.
    unique = distinct(map(xml_name, [*variables, *(f"Levels{i + 1}" for i in range(count))]))
    digest = hashlib.sha256(source.code.encode()).digest()
    values = {
        "name": source.name,
        "guid": f"{{{uuid.UUID(bytes=digest[:16])}}}",
        "inputs": list(map(_input, fit.inputs, unique, unique[-count:])),
        "outputs": [(name, own) for name, (_, own) in zip(unique[count:], outputs, strict=False)],
        "statuses": STATUSES.values(),
    }
    files = {
        "modelDescription.xml": render("modelDescription.xml", **values),
        f"sources/{source.name}_fmu.c": render("fmu.c.jinja", **values),
        f"sources/{source.name}_emulator.c": source.code,
        f"sources/{source.name}_emulator.h": source.header,
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for path, text in files.items():
            entry = zipfile.ZipInfo(path)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, text, zipfile.ZIP_DEFLATED)
    return content.getvalue()
