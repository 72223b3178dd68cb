"""Frozen dataclasses to plain JSON and arrays, and back, without running any stored code.

Only registered classes can be restored. Their tags and field names are the file format.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from emulith._arrays import Array, Indices
from emulith._errors import InputError

T = TypeVar("T")
POOL_TYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_LEAST_ALLOWED_USES = 100_000

_OPEN_ARRAYS = {"values", "centre", "noise", "noise_sd", "given_noise", "limits"}
"""Only in fields of these names may an array hold NaN for a gap, or an infinite limit."""

_SIZES = {"variance", "nugget", "noise", "jitter", "scale", "inflation"}
"""Fields of these names are never negative."""


def stored(tag: str) -> Callable[[type[T]], type[T]]:
    """Register a dataclass under its name in saved files.

    If it has a `_check_stored` method, that runs after loading and raises on nonsense.
    A user's class is saved with its other attributes too, and with what its `_fingerprint` gives.
    """

    def register(cls: type[T]) -> type[T]:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


class UnknownClassError(Exception):
    """A file needs a class that is not defined here, or is defined otherwise than it was."""


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith("emulith.")


def extra_attributes(instance: Any) -> dict[str, Any]:
    """What a user's subclass holds beyond the fields that it inherits."""
    if is_ours(type(instance)):
        return {}
    fields = {field.name for field in dataclasses.fields(instance)}
    return {name: value for name, value in vars(instance).items() if name not in fields}


def expect_shape(array: Array, *shape: int) -> None:
    """For `_check_stored`: compiled loops trust their shapes, so a file's must be checked."""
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
        if array.dtype.kind not in POOL_TYPES:
            raise InputError(f"A model that holds an array of {array.dtype} cannot be saved.")
        pool = POOL_TYPES[array.dtype.kind]
        start = self._sizes[pool]
        self.pools[pool].append(array)
        self._sizes[pool] += array.size
        return {"array": pool, "start": start, "shape": list(array.shape)}

    def _object(self, value: Any) -> dict[str, Any]:
        if type(value) not in _TAGS:
            raise InputError(f"A model that holds a {type(value).__name__} cannot be saved.")
        fields = {f.name: self.pack(getattr(value, f.name)) for f in dataclasses.fields(value)}
        record = {"type": _TAGS[type(value)], "fields": fields}
        if not is_ours(type(value)):
            record["attributes"] = self.pack(extra_attributes(value))
            record["fingerprint"] = self.pack(value._fingerprint())
        self.objects.append(record)
        return {"object": len(self.objects) - 1}


class Unpacker:
    """Restores what a `Packer` collected. Objects refer only to earlier ones."""

    def __init__(self, objects: list[dict[str, Any]], pools: dict[str, Array]) -> None:
        self._pools = pools
        self._objects: list[Any] = []
        self._arrays: dict[tuple[Any, ...], Array] = {}
        # An object counts once for each path to it. Real models have far fewer paths than this.
        self._uses: list[int] = []
        self._most_uses = max(_LEAST_ALLOWED_USES, len(objects) ** 2)
        for record in objects:
            self._uses.append(1)
            self._objects.append(self._restore(record))

    def unpack(self, value: Any) -> Any:
        match value:
            case list():
                return tuple(self.unpack(item) for item in value)
            case {"object": int(index)} if 0 <= index < len(self._objects):
                self._uses[-1] += self._uses[index]
                if self._uses[-1] > self._most_uses:
                    raise ValueError("its parts refer to one another beyond reason")
                return self._objects[index]
            case {"array": pool, "start": int(start), "shape": list(shape)} if (
                min([start, *shape]) >= 0
            ):
                view = self._pools[pool][start : start + math.prod(shape)].reshape(shape)
                return self._arrays.setdefault((pool, start, *shape), view)
            case {"mapping": items}:
                return dict(self.unpack(items))
            case {"number": text}:
                return float(text)
            case dict():
                raise ValueError("an entry is of no known kind")
        return value

    def _restore(self, record: dict[str, Any]) -> Any:
        tag, fields = record["type"], record["fields"]
        if tag not in _CLASSES:
            raise UnknownClassError(
                f"uses {tag!r}, which is not defined here. If that is a class of your own, define "
                "or import it in Python before loading. Otherwise upgrade emulith."
            )
        if "nugget" in fields:  # Format 1 stored a block's noise as a variance for each run.
            noise = {"type": "noise", "fields": {"sd": 0.0, "known": fields["nugget"]}}
            fields = fields | {"noise": self._restore(noise)}
        if "_model" in fields:
            fit = {"type": "fit", "fields": {name[1:]: value for name, value in fields.items()}}
            fields = {"_fit": self._restore(fit)}
        instance: Any = object.__new__(_CLASSES[tag])
        for field in dataclasses.fields(instance):
            object.__setattr__(instance, field.name, self.unpack(fields[field.name]))
        if is_ours(type(instance)):
            _check_fields(instance)
        else:
            self._restore_own(instance, record)
        if hasattr(instance, "_check_stored"):
            instance._check_stored()
        return instance

    def _restore_own(self, instance: Any, record: dict[str, Any]) -> None:
        vars(instance).update(self.unpack(record["attributes"]))
        if not np.allclose(instance._fingerprint(), self.unpack(record["fingerprint"]), 1e-9, 0):
            raise UnknownClassError(
                f"uses {record['type']!r}, which gave other values then than it does now. "
                "Restore the class as it was, or fit again."
            )


def _check_fields(instance: Any) -> None:
    hints = _hints(type(instance))
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if not (_conforms(value, hints[field.name]) and _in_range(value, field.name)):
            raise ValueError(f"{field.name!r} of {_TAGS[type(instance)]!r} makes no sense")


_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)


def _conforms(value: Any, hint: Any) -> bool:
    """Whether an unpacked value is of the type that its field declares."""
    if hint in (Array, Indices):
        return isinstance(value, np.ndarray) and (hint == Array or value.dtype.kind == "i")
    origin, inner = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return any(_conforms(value, option) for option in inner)
    if origin in (Mapping, dict):
        return isinstance(value, dict) and all(_conforms(v, inner[1]) for v in value.values())
    if origin in (Sequence, tuple):
        if not isinstance(value, tuple):
            return False
        each = inner[:1] * len(value) if origin is Sequence or inner[-1] is ... else inner
        return len(each) == len(value) and all(map(_conforms, value, each))
    return hint is Any or isinstance(value, int | float if hint is float else origin or hint)


def _in_range(value: Any, name: str) -> bool:
    is_size = name in _SIZES
    if not isinstance(value, np.ndarray) and not (is_size and isinstance(value, int | float)):
        return True
    finite = name in _OPEN_ARRAYS or np.isfinite(value).all()
    return bool(finite and not (is_size and np.any(value < 0)))
