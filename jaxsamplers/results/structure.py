"""Nested values as JSON that points to named arrays, and back.

Reading runs no code that a file chooses: classes are looked up among the modules already imported, must be
pytree containers or have a tag, and are filled in without calling a constructor.
"""

import collections
import contextlib
import dataclasses
import functools
import importlib
import math
import sys
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamplers.base.errors import Doubt
from jaxsamplers.results import tags

_PACKAGE = __name__.partition(".")[0]


class Writer:
    """Describes values, and puts their arrays in `arrays`.

    Objects in `given` are written by name alone, for a reader that has them too. Where `exact`, a value that could
    not be rebuilt as it was is a TypeError, and this package's classes go by their tags. Otherwise a custom pytree node
    keeps only its children.
    """

    def __init__(self, arrays: dict[str, np.ndarray], given: Mapping[str, Any] = {}, exact: bool = False) -> None:
        self.arrays, self.given, self.exact = arrays, given, exact

    def describe(self, value: Any, path: str) -> Any:
        if isinstance(value, float) and not isinstance(value, np.generic):
            return value if math.isfinite(value) else {"float": str(value)}
        if self.exact and isinstance(value, Doubt):
            return {"doubt": str(value), "code": value.code}
        if value is None or (isinstance(value, bool | int | str) and not isinstance(value, np.generic)):
            return value
        for name, known in self.given.items():
            if value is known or (type(value) is type(known) is jax.tree_util.PyTreeDef and value == known):
                return {"given": name}
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value, path)
        if type(value) in (list, tuple):
            return {type(value).__name__: [self.describe(item, f"{path}/{i}") for i, item in enumerate(value)]}
        if isinstance(value, dict):
            pairs = [[self.describe(k, f"{path}/key"), self.describe(v, f"{path}/{k}")] for k, v in value.items()]
            return {"ordered" if isinstance(value, collections.OrderedDict) else "dict": pairs}
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return self._record(value, dict(zip(value._fields, value, strict=True)), path)
        if isinstance(value, jax.tree_util.PyTreeDef):
            return {"treedef": self.describe(value.unflatten([0] * value.num_leaves), path)}
        return self._custom(value, path)

    def _array(self, value: Any, path: str) -> dict[str, Any]:
        entry: dict[str, Any] = {"scalar": True} if isinstance(value, np.generic) else {}
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            entry["key"], value = str(jax.random.key_impl(value)), jax.random.key_data(value)
        array = np.asarray(value)
        if array.dtype.hasobject:
            raise TypeError(f"cannot save {path}: it is an array of Python objects")
        if array.dtype.isbuiltin == 2:  # such as bfloat16, which .npy cannot name
            entry["dtype"], array = array.dtype.name, array.view(f"u{array.itemsize}")
        name = "".join(c if c.isalnum() or c in "/_-" else "_" for c in path)
        while name in self.arrays:
            name += "_"
        self.arrays[name] = array
        return {"array": name, **entry}

    def _record(self, value: Any, fields: dict[str, Any], path: str) -> dict[str, Any]:
        described = {name: self.describe(item, f"{path}/{name}") for name, item in fields.items()}
        place = f"{type(value).__module__}:{type(value).__qualname__}"
        if not (self.exact and place.startswith(f"{_PACKAGE}.")):
            return {"record": described, "class": place}
        if (tag := tags.TAGS.get(place.removeprefix(f"{_PACKAGE}."))) is None:
            raise TypeError(f"cannot save {path}: {place} has no tag")
        return {"record": tags.as_saved(tag, described), "tag": tag}

    def _custom(self, value: Any, path: str) -> dict[str, Any]:
        pairs, _ = jax.tree.flatten_with_path(value, is_leaf=lambda item: item is not value)
        is_node = not (len(pairs) == 1 and pairs[0][1] is value)
        if dataclasses.is_dataclass(value) and self.exact:
            return self._record(value, {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}, path)
        if self.exact or not is_node:
            raise TypeError(f"cannot save {path}, which is a {type(value).__name__}")
        keys, children = [keys[0] for keys, _ in pairs], [child for _, child in pairs]
        if all(isinstance(key, jax.tree_util.DictKey) for key in keys):
            return self.describe({key.key: child for key, child in zip(keys, children, strict=True)}, path)
        if not all(isinstance(key, jax.tree_util.GetAttrKey) for key in keys):
            return self.describe(tuple(children), path)
        entry = self._record(value, {key.name: child for key, child in zip(keys, children, strict=True)}, path)
        if dataclasses.is_dataclass(value):
            with contextlib.suppress(TypeError, AttributeError):  # it will then load as a named tuple
                rest = [field.name for field in dataclasses.fields(value) if field.name not in entry["record"]]
                entry["static"] = {name: self.describe(getattr(value, name), f"{path}/{name}") for name in rest}
        return entry


class UnknownClassError(LookupError):
    """An exact reader met a class that is gone, or whose fields have changed."""


class Reader:
    """The inverse of `Writer`. Unless `exact`, a record whose class is not to be found becomes a named tuple."""

    def __init__(self, arrays: Mapping[str, np.ndarray], given: Mapping[str, Any] = {}, exact: bool = False) -> None:
        self.arrays, self.given, self.exact = arrays, given, exact

    def rebuild(self, entry: Any) -> Any:
        match entry:
            case None | bool() | int() | float() | str():
                return entry
            case {"float": text}:
                return float(text)
            case {"doubt": text, "code": code}:
                return Doubt(code, text)
            case {"given": name}:
                return self.given[name]
            case {"array": name}:
                array = self.arrays[name].view(jnp.dtype(entry["dtype"])) if "dtype" in entry else self.arrays[name]
                if "key" in entry:
                    return jax.random.wrap_key_data(jnp.asarray(array), impl=entry["key"])
                return array[()] if entry.get("scalar") else array
            case {"list": items}:
                return list(map(self.rebuild, items))
            case {"tuple": items}:
                return tuple(map(self.rebuild, items))
            case {"dict": pairs} | {"ordered": pairs}:
                rebuilt = {self.rebuild(key): self.rebuild(item) for key, item in pairs}
                return rebuilt if "dict" in entry else collections.OrderedDict(rebuilt)
            case {"treedef": skeleton}:
                return jax.tree.structure(self.rebuild(skeleton))
            case {"record": fields, "tag": tag}:
                if not (self.exact and tag in tags.PLACES):
                    raise UnknownClassError(tag)
                name = f"{_PACKAGE}.{tags.PLACES[tag]}"
                importlib.import_module(name.partition(":")[0])
                return self._record(name, tags.as_declared(tag, fields), {}, tagged=True)
            case {"record": fields, "class": name}:
                return self._record(name, fields, entry.get("static", {}))
        raise ValueError(f"unknown entry {entry!r}")

    def _record(self, name: str, fields: dict[str, Any], static: dict[str, Any], tagged: bool = False) -> Any:
        fields, static = ({key: self.rebuild(item) for key, item in part.items()} for part in (fields, static))
        cls: Any = _find_class(name)
        if not (tagged or (cls is not None and jax.tree_util.is_tree_node(cls) and not hasattr(cls, "__del__"))):
            cls = None
        # A field that a later release adds has a default, which keeps older checkpoints readable.
        if cls is not None and issubclass(cls, tuple):
            added = getattr(cls, "_field_defaults", {}) if self.exact else {}
            values = fields | {field: item for field, item in added.items() if field not in fields}
            if getattr(cls, "_fields", None) == tuple(values):
                return tuple.__new__(cls, values.values())
        if hasattr(cls, "__dataclass_fields__"):
            declared = {field.name: field.default for field in dataclasses.fields(cls)}
            values = (declared if self.exact else {}) | fields | static
            if values.keys() == declared.keys() and not any(item is dataclasses.MISSING for item in values.values()):
                instance = object.__new__(cls)
                for field, item in values.items():
                    object.__setattr__(instance, field, item)
                return instance
        if self.exact:
            raise UnknownClassError(name)
        return _stand_in(name, tuple(fields))(*fields.values())


def _find_class(name: str) -> Any:
    module, _, qualified = name.partition(":")
    found: Any = sys.modules.get(module)
    for part in qualified.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found if isinstance(found, type) else None


@functools.cache
def _stand_in(name: str, fields: tuple[str, ...]) -> Any:
    """One named tuple for each missing class, so that a result's pytrees still match one another."""
    short = name.replace(":", ".").rpartition(".")[2]
    return collections.namedtuple(short if short.isidentifier() else "Node", fields, rename=True)
