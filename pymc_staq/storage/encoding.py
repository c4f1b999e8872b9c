"""A fit's description as JSON and plain arrays. Decoding builds listed classes only, and runs no code.

Numbers, text and None stand for themselves, and a list stands for a tuple. Anything else is an object with a tag:

=====================================  =========================================================
``{"array": "a0"}``                    a numeric array, which is stored outside the JSON
``{"table": [index, columns]}``        a DataFrame, as `labels` describes it
``{"zone": ...}``                      a time zone, as `zones` describes it
``{"class": name, "fields": {...}}``   an instance of one of `STORED_CLASSES`
``{"dict": {...}}``                    a dict
=====================================  =========================================================

The stored names of classes and fields are part of the format, and never change. After renaming a class in the code,
leave its key in `STORED_CLASSES` as it is. After renaming a field, add it to `_RENAMED_FIELDS`. A new
field needs a default, which it takes in the files that lack it.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from datetime import tzinfo
from types import MappingProxyType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from pymc_staq.data.seen import Seen
from pymc_staq.formula.expression import Expression
from pymc_staq.kernels.records import Priors
from pymc_staq.noise.scale import NoiseScale
from pymc_staq.pilot.result import Borrowed, Dependence, PilotResult
from pymc_staq.problem.prior import NBPSS
from pymc_staq.problem.problem import Problem
from pymc_staq.problem.ties import Ties
from pymc_staq.storage import labels, zones
from pymc_staq.storage.migration import BorrowedByVectors
from pymc_staq.support.messages import DataWarning, listed, warn
from pymc_staq.terms.base import Part
from pymc_staq.terms.covariates import Factor, Numeric
from pymc_staq.terms.design import Design
from pymc_staq.terms.grouped import Cells, GroupCurves
from pymc_staq.terms.levels import Levels
from pymc_staq.terms.linear import Linear
from pymc_staq.terms.missing import Indicator, IsMissing
from pymc_staq.terms.plain import Plain
from pymc_staq.terms.spline import Spline
from pymc_staq.terms.tensor import Tensor

STORED_CLASSES: Mapping[str, type] = MappingProxyType(
    {
        "Borrowed": BorrowedByVectors,
        "Cells": Cells,
        "Dependence": Dependence,
        "Design": Design,
        "Expression": Expression,
        "Factor": Factor,
        "GroupCurves": GroupCurves,
        "Indicator": Indicator,
        "IsMissing": IsMissing,
        "LevelPrior": Borrowed,
        "Levels": Levels,
        "Linear": Linear,
        "NBPSS": NBPSS,
        "NoiseScale": NoiseScale,
        "Numeric": Numeric,
        "Part": Part,
        "Plain": Plain,
        "Priors": Priors,
        "Problem": Problem,
        "Seen": Seen,
        "Settled": PilotResult,
        "Spline": Spline,
        "Tensor": Tensor,
        "Ties": Ties,
    }
)
"""The classes that a file may hold, by their stored names."""

_STORED_CLASS_NAMES = MappingProxyType({cls: name for name, cls in STORED_CLASSES.items()})

_RENAMED_FIELDS: Mapping[tuple[str, str], str] = MappingProxyType(
    {("Settled", "loadings"): "shadow", ("Settled", "linearised"): "held", ("Numeric", "is_clamped"): "held"}
)
"""From a class's stored name and a field's name in the code to the field's stored name, where the two differ."""

Arrays = dict[str, np.ndarray]
"""The arrays that a description refers to, by name."""


def stored_fields(class_name: str) -> dict[str, str]:
    """For the class with this stored name, each field's stored name and its name in the code, in the fields' order."""
    cls: Any = STORED_CLASSES[class_name]
    attributes = [field.name for field in fields(cls)] if is_dataclass(cls) else cls._fields
    return {_RENAMED_FIELDS.get((class_name, attribute), attribute): attribute for attribute in attributes}


def encode(value: Any, arrays: Arrays) -> Any:
    """Turn `value` into JSON's types, moving its arrays into `arrays`."""
    if isinstance(value, np.ndarray):
        return _encode_array(value, arrays)
    if isinstance(value, pd.DataFrame):
        return {"table": encode(_describe_table(value), arrays)}
    if isinstance(value, tzinfo):
        return {"zone": zones.describe(value)}
    is_named_tuple = hasattr(value, "_fields")
    if is_named_tuple or is_dataclass(value):
        return _encode_instance(value, arrays)
    if isinstance(value, dict):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return value


def _encode_array(array: np.ndarray, arrays: Arrays) -> dict[str, str]:
    if array.dtype.kind not in labels.NUMERIC_KINDS:
        raise ValueError(f"an array of {array.dtype} cannot be saved")
    name = f"a{len(arrays)}"
    arrays[name] = array
    return {"array": name}


def _encode_instance(instance: Any, arrays: Arrays) -> dict[str, Any]:
    class_name = _STORED_CLASS_NAMES[type(instance)]
    encoded_fields = {
        stored_name: encode(getattr(instance, attribute), arrays)
        for stored_name, attribute in stored_fields(class_name).items()
    }
    return {"class": class_name, "fields": encoded_fields}


def _describe_table(table: pd.DataFrame) -> list[Any]:
    """The descriptions of a table's index and of its columns."""
    lost_types: set[str] = set()
    index = labels.describe_index(table.index, lost_types)
    if lost_types:
        warn(DataWarning(f"the index has labels of the type {listed(sorted(lost_types))}, which are saved as text"))
    # A column's objects are read as levels, which are text already, so they need no warning.
    columns = [labels.describe(column, lost_types=set()) for _, column in table.items()]
    return [index, columns]


def decode(value: Any, arrays: Arrays) -> Any:
    """The inverse of `encode`. It uses up `arrays`, so that no file can make many copies of one."""
    match value:
        case {"array": name}:
            return arrays.pop(name)
        case {"table": table}:
            return _restore_table(*decode(table, arrays))
        case {"zone": zone}:
            return zones.restore(zone)
        case {"class": class_name, "fields": encoded_fields}:
            return _decode_instance(class_name, encoded_fields, arrays)
        case {"dict": items}:
            return {key: decode(item, arrays) for key, item in items.items()}
        case list():
            return tuple(decode(item, arrays) for item in value)
    return value


def _decode_instance(class_name: str, encoded_fields: dict[str, Any], arrays: Arrays) -> Any:
    """Build a listed class, after checking each value against its field's annotation."""
    cls = STORED_CLASSES[class_name]
    values = {stored_name: decode(item, arrays) for stored_name, item in encoded_fields.items()}
    attributes = stored_fields(class_name)
    hints = get_type_hints(cls)
    arguments = {}
    for stored_name, value in values.items():
        attribute = attributes[stored_name]
        if not _has_type(value, hints[attribute]):
            raise ValueError(f"{class_name}.{stored_name} has the wrong type")
        arguments[attribute] = value
    return cls(**arguments)


def _has_type(value: Any, hint: Any) -> bool:
    """Whether a decoded value has a field's type, as far as that is one of the types that are saved."""
    origin = get_origin(hint) or hint
    arguments = get_args(hint)
    if origin in (Union, UnionType):
        return any(_has_type(value, argument) for argument in arguments)
    if origin in (tuple, list):
        is_homogeneous = arguments[1:] == (...,)
        item_hint = arguments[0] if is_homogeneous else Any
        return isinstance(value, tuple) and all(_has_type(item, item_hint) for item in value)
    if origin is float:
        return isinstance(value, int | float)
    if origin is Any or not isinstance(origin, type):
        return True
    return isinstance(value, origin)


def _restore_table(described_index: Any, described_columns: Any) -> pd.DataFrame:
    """The inverse of `_describe_table`."""
    columns = {column.name: column for column in map(labels.restore_column, described_columns)}
    index = labels.restore_index(described_index)
    if any(len(column) != len(index) for column in columns.values()):
        raise ValueError("the shapes of its arrays disagree")
    # The index is set afterwards, or pandas would align the columns with it.
    return pd.DataFrame(columns, index=pd.RangeIndex(len(index))).set_axis(index)
