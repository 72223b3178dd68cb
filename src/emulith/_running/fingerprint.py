"""Telling whether a function is the one that made a folder's runs, also in a later process.

Its pickle will not do: that changes with line numbers, a notebook's cell and the order of sets.
"""

import dis
import inspect
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib

_LIBRARIES = (Path(inspect.__file__).parent, Path(__file__).parents[1])
"""The standard library and this package."""


def users_module(value: Any) -> ModuleType | None:
    """The module that defines a function or class, unless it is an installed library's."""
    while isinstance(value, partial):
        value = value.func
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    module = sys.modules.get(str(name))
    if (file := getattr(module, "__file__", None)) is None or name == "__main__":
        return module if name == "__main__" else None
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return None if installed or any(map(Path(file).is_relative_to, _LIBRARIES)) else module


def fingerprint(function: Any) -> str:
    """Of its code and the values that it refers to. Installed libraries go by their names."""
    return str(joblib.hash("\n".join(_parts(function, {}))))


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    """`seen` has the objects that hold this one, for those that refer to themselves."""
    if id(value) in seen:
        return
    if isinstance(value, str | bytes | int | float | None):
        yield repr(value)
    elif isinstance(value, set | frozenset):
        yield from sorted("".join(_parts(each, seen)) for each in value)
    elif (contents := _contents(value)) is not None:
        yield f"{type(value).__name__} of {len(contents)}"
        within = {**seen, id(value): value}
        for each in contents:
            yield from _parts(each, within)
        if isinstance(value, FunctionType | type):  # Once is enough, however many call it.
            seen[id(value)] = value
    elif isinstance(value, ModuleType | FunctionType | type):
        yield f"{getattr(value, '__module__', '')}.{value.__name__}"
    else:
        try:
            yield str(joblib.hash(value))
        except Exception:
            yield type(value).__name__


def _contents(value: Any) -> list[Any] | None:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, ModuleType):
        file = getattr(users_module(value), "__file__", None)
        return [Path(file).read_bytes()] if file and Path(file).is_file() else None
    if getattr(value, "__module__", "builtins") in sys.modules and not users_module(value):
        return None
    if isinstance(value, type):
        members = vars(value).items()
        return [value.__bases__, *(pair for pair in members if _is_own_member(*pair))]
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if _filled(cell)]
        used = [value.__globals__.get(name) for name in _names(value.__code__)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
    if hasattr(value, "__wrapped__"):  # Cached or compiled, with state that comes and goes.
        return [inspect.unwrap(value)]
    return [type(value), vars(value)] if hasattr(value, "__dict__") else None


def _is_own_member(name: str, member: Any) -> bool:
    return isinstance(member, FunctionType) or not name.startswith("_")


def _names(code: CodeType) -> list[str]:
    """The global variables that it reads."""
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    return own + [name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c)]


def _filled(cell: CellType) -> bool:
    return cell != CellType()  # Against an empty cell, the contents are not compared.
