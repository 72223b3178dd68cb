"""Frozen dataclasses to plain JSON and arrays, and back, without running any stored code.

Only registered classes can be restored. Their tags and field names are the file format.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from emulith._arrays import Array
from emulith._errors import InputError

T = TypeVar("T")
POOL_TYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def stored(tag: str) -> Callable[[type[T]], type[T]]:
    """Register a dataclass under its name in saved files.

    If it has a `check_stored` method, that runs after loading and raises on nonsense.
    """

    def register(cls: type[T]) -> type[T]:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def expect_shape(array: Array, *shape: int) -> None:
    """For `check_stored`: compiled loops trust their shapes, so a file's must be checked."""
    if array.shape != shape:
        raise ValueError(f"an array has shape {array.shape} where {shape} belongs")


class Packer:
    """Collects objects and arrays, each once however often it is referred to."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.pools: dict[str, list[Array]] = {name: [] for name in POOL_TYPES.values()}
        self._sizes = dict.fromkeys(self.pools, 0)
        self._seen: dict[int, tuple[object, dict[str, Any]]] = {}

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"number": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, tuple | list):
            return [self.pack(item) for item in value]
        if isinstance(value, dict):
            return {"mapping": self.pack(list(value.items()))}
        if id(value) not in self._seen:
            packed = self._array(value) if isinstance(value, np.ndarray) else self._object(value)
            self._seen[id(value)] = (value, packed)
        return self._seen[id(value)][1]

    def _array(self, array: Array) -> dict[str, Any]:
        pool = POOL_TYPES[array.dtype.kind]
        start = self._sizes[pool]
        self.pools[pool].append(array)
        self._sizes[pool] += array.size
        return {"array": pool, "start": start, "shape": list(array.shape)}

    def _object(self, value: Any) -> dict[str, Any]:
        if type(value) not in _TAGS:
            raise InputError(f"A model that holds a {type(value).__name__} cannot be saved.")
        fields = {f.name: self.pack(getattr(value, f.name)) for f in dataclasses.fields(value)}
        self.objects.append({"type": _TAGS[type(value)], "fields": fields})
        return {"object": len(self.objects) - 1}


class Unpacker:
    """Restores what a `Packer` collected. Objects refer only to earlier ones."""

    def __init__(self, objects: list[dict[str, Any]], pools: dict[str, Array]) -> None:
        self._pools = pools
        self._objects: list[Any] = []
        self._arrays: dict[tuple[Any, ...], Array] = {}
        for record in objects:
            self._objects.append(self._restore(record["type"], record["fields"]))

    def unpack(self, value: Any) -> Any:
        match value:
            case list():
                return tuple(self.unpack(item) for item in value)
            case {"object": int(index)}:
                return self._objects[index]
            case {"array": pool, "start": int(start), "shape": list(shape)}:
                view = self._pools[pool][start : start + math.prod(shape)].reshape(shape)
                return self._arrays.setdefault((pool, start, *shape), view)
            case {"mapping": items}:
                return dict(self.unpack(items))
            case {"number": text}:
                return float(text)
            case dict():
                raise ValueError("an entry is of no known kind")
        return value

    def _restore(self, tag: str, fields: dict[str, Any]) -> Any:
        if tag not in _CLASSES:
            raise InputError(
                f"The model uses {tag!r}, which is not defined here. If that is a class of your "
                "own, define or import it before loading."
            )
        instance: Any = object.__new__(_CLASSES[tag])
        for field in dataclasses.fields(instance):
            object.__setattr__(instance, field.name, self.unpack(fields[field.name]))
        if hasattr(instance, "check_stored"):
            instance.check_stored()
        return instance
