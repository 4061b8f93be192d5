"""Turns a dataclass of arrays into named arrays and back, so that a checkpoint can store it by its fields."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, cast, get_args, get_type_hints

import numpy as np

from hpcpta.quantities import Array

Record = TypeVar("Record")


def to_arrays(record: Any, name: str) -> dict[str, Array]:
    """Return a dataclass's fields as arrays named "name.field". Fields may be dataclasses, and None is left out."""
    arrays: dict[str, Array] = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            arrays |= to_arrays(value, f"{name}.{field.name}")
        elif value is not None:
            arrays[f"{name}.{field.name}"] = np.asarray(value)
    return arrays


def from_arrays(kind: type[Record], arrays: Mapping[str, Array], name: str) -> Record | None:
    """Return the dataclass that `to_arrays` stored under this name, or None if it stored nothing there."""
    values: dict[str, Any] = {}
    for field, inner_kind in _inner_dataclasses(cast(Any, kind)).items():
        key = f"{name}.{field}"
        if inner_kind:
            values[field] = from_arrays(inner_kind, arrays, key)
        elif key in arrays:
            values[field] = arrays[key] if arrays[key].ndim else arrays[key].item()
    return kind(**values) if any(value is not None for value in values.values()) else None


@cache
def _inner_dataclasses(kind: type) -> dict[str, type | None]:
    """Return, for each field of a dataclass, the dataclass that it holds, or None if it holds an array or a number."""
    inner: dict[str, type | None] = {}
    for field, hint in get_type_hints(kind).items():
        choices = (hint, *get_args(hint))
        inner[field] = next((choice for choice in choices if isinstance(choice, type) and is_dataclass(choice)), None)
    return inner
