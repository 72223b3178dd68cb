"""A program written against a release keeps working: every name, argument and flag is still there.

Run this file to record the interface of a new release. Never write over a released record.
"""

import dataclasses
import inspect
import json
import sys
import typing
from importlib import import_module
from pathlib import Path

import pytest
import typer

import emulith as em
from emulith._cli.app import app

RECORDS = Path(__file__).parent / "interfaces"
MODULES = ("emulith", "emulith.kernels", "emulith.structures", "emulith.plot", "emulith.sklearn")
PROTOCOLS = {"__init__", "__mul__", "__add__", "__len__", "__iter__", "__getitem__", "__call__"}
NEW_DEFAULTS = {
    ("emulith.fit", "transform"): "'default'",
    ("emulith.sklearn.EmulatorRegressor.__init__", "output_transform"): "'default'",
}
"""Defaults that give a better result of the same meaning. The released value is still taken."""


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        {"name": p.name, "kind": p.kind.name}
        | ({} if p.default is p.empty else {"default": repr(p.default)})
        for p in parameters
        if not p.name.startswith("_")
    ]


def members(cls):
    """The arguments of each method that the package defines, and None for each attribute."""
    ours = [base for base in cls.__mro__[::-1] if base.__module__.startswith("emulith")]
    found = {name: value for base in ours for name, value in vars(base).items()}
    if dataclasses.is_dataclass(cls):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    return {
        name: arguments(value) if inspect.isfunction(value) else None
        for name, value in found.items()
        if not name.startswith("_") or name in PROTOCOLS
    }


def python_interface():
    modules = [import_module(name) for name in MODULES]
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    for function in (em.propagate, em.history_match):  # Their results have no public name.
        public[f"emulith.{function.__name__}()"] = typing.get_type_hints(function)["return"]
    interface = {}
    for path, value in public.items():
        interface[path] = arguments(value) if inspect.isfunction(value) else None
        if inspect.isclass(value):
            own = members(value)
            if path.count(".") == 1:  # Users receive results and never construct them.
                own.pop("__init__", None)
            interface |= {f"{path}.{name}": member for name, member in own.items()}
    return interface


def command_line_interface():
    root, interface = typer.main.get_command(app), {}
    for name, command in {"": root, **root.commands}.items():
        positional = [p for p in command.params if p.param_type_name == "argument"]
        for place, p in enumerate(positional):
            interface[f"{name} argument {place}"] = {"required": p.required, "values": p.nargs}
        for p in (p for p in command.params if p not in positional):
            facts = {"required": p.required, "default": repr(p.default)}
            facts |= {"flag": p.is_flag, "repeats": p.multiple}
            interface |= {f"{name} {flag}": facts for flag in (*p.opts, *p.secondary_opts)}
    return interface


def broken_calls(path, released, present):
    """How the present arguments would break a call that the released ones took."""
    by_name = {argument["name"]: argument for argument in present}
    for place, old in enumerate(released):
        new = by_name.pop(old["name"], None)
        if new is None:
            yield f"{path} lost {old['name']}"
        elif old["kind"] != "KEYWORD_ONLY" and (
            new["kind"] != old["kind"]
            or (old["kind"] != "VAR_KEYWORD" and present.index(new) != place)
        ):
            yield f"{path} moved {old['name']}"
        elif "default" in old and new.get("default") != NEW_DEFAULTS.get(
            (path, old["name"]), old["default"]
        ):
            yield f"{path} changed the default of {old['name']}"
    for name, new in by_name.items():
        if "default" not in new and not new["kind"].startswith("VAR"):
            yield f"{path} now requires {name}"


def python_breaks(released, present):
    for path, old in released.items():
        if path not in present:
            yield f"{path} is gone"
        elif (old is None) != (present[path] is None):
            yield f"{path} changed between a call and an attribute"
        elif old is not None:
            yield from broken_calls(path, old, present[path])


def command_line_breaks(released, present):
    commands = {name.split(" ")[0] for name in released}
    for name, new in present.items():
        required_before = released.get(name, {}).get("required")
        if new["required"] and not required_before and name.split(" ")[0] in commands:
            yield f"{name} is now required"
    for name, old in released.items():
        if name not in present:
            yield f"{name} is gone"
            continue
        widened = {"required", *["repeats"] * (not old.get("repeats"))}
        widened |= {"values"} if present[name].get("values") == -1 else set()
        yield from (
            f"{name} changed its {fact}"
            for fact in old.keys() - widened
            if present[name][fact] != old[fact]
        )


@pytest.mark.parametrize("record", sorted(RECORDS.glob("*.json")), ids=lambda path: path.stem)
def test_the_released_interface_is_whole(record):
    released = json.loads(record.read_text())
    assert not list(python_breaks(released["python"], python_interface()))
    assert not list(command_line_breaks(released["command line"], command_line_interface()))


@pytest.mark.parametrize(
    ("changed", "complaint"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a, b=1, c=2: 0, None),
        (lambda a, *, c=2: 0, "lost b"),
        (lambda a, d=0, b=1, *, c=2: 0, "moved b"),
        (lambda a, *, b=1, c=2: 0, "moved b"),
        (lambda a, b=1, *, c=3: 0, "changed the default of c"),
        (lambda a, b=1, *, c=2, d: 0, "now requires d"),
    ],
)
def test_the_check_tells_a_break_from_an_addition(changed, complaint):
    found = broken_calls("f", arguments(lambda a, b=1, *, c=2: 0), arguments(changed))
    assert list(found) == ([f"f {complaint}"] if complaint else [])


def test_the_check_notices_a_lost_or_changed_flag():
    present = command_line_interface()
    changed = present | {"fit --seed": present["fit --seed"] | {"default": "7"}}
    del changed["fit --outputs"]
    assert set(command_line_breaks(present, changed)) == {
        "fit --seed changed its default",
        "fit --outputs is gone",
    }


if __name__ == "__main__":
    parts = {"python": python_interface(), "command line": command_line_interface()}
    lines = {
        part: ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in own.items())
        for part, own in parts.items()
    }
    with (RECORDS / f"{sys.argv[1]}.json").open("x") as file:
        print(
            "{" + ",\n".join(f'"{p}": {{\n{text}\n}}' for p, text in lines.items()) + "}", file=file
        )
