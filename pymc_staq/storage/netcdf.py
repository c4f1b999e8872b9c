"""Datasets in and out of a NetCDF file: what NetCDF cannot hold, and what a damaged file could do."""

import mmap
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import xarray as xr

from pymc_staq.internals import of_hdf5
from pymc_staq.storage import labels
from pymc_staq.support.messages import DataWarning, listed, warn

Remainder = Sequence[dict[str, Any]]
"""Descriptions of the indexes and variables of a dataset that NetCDF cannot hold exactly, such as zoned times."""

_MOST_GROWTH = 10
"""How many times its own size a file may take in memory. We compress nothing, but a dimension without labels
declares four bytes for each entry, and stores none."""
_DEEPEST_GROUP = 2
"""A fit's deepest groups are such as ``level_0/posterior``."""
_WIDEST_NUMBER = 8
"""NetCDF has no number of more bytes than this."""


def split(dataset: xr.Dataset) -> tuple[xr.Dataset, Remainder]:
    """What NetCDF holds exactly, with a checksum on each numeric array; and a description of the rest."""
    lost_types: set[str] = set()
    dataset, indexes = _take_out_indexes(dataset, lost_types)
    dataset, variables = _take_out_variables(dataset, lost_types)
    if lost_types:
        warn(DataWarning(f"the draws have labels of the type {listed(sorted(lost_types))}, which are saved as text"))
    return _ready_to_write(dataset), [*indexes, *variables]


def join(dataset: xr.Dataset, remainder: Remainder) -> xr.Dataset:
    """The inverse of `split`."""
    for described in remainder:
        name = described["name"]
        if "index" in described:
            dataset = _with_index(dataset, name, described)
        else:
            dataset = _with_variable(dataset, name, described)
    return dataset


def _is_storable(variable: xr.Variable) -> bool:
    """Whether the variable comes back from NetCDF as it is: numbers of the usual widths, or printable text."""
    dtype = variable.dtype
    if not isinstance(dtype, np.dtype):
        return False
    if dtype.kind in labels.NUMERIC_KINDS:
        return dtype != np.float16 and dtype.itemsize <= _WIDEST_NUMBER
    if dtype.kind not in "UO" or not variable.size:
        return False
    return all(isinstance(cell, str) and cell.isprintable() for cell in variable.to_numpy().flat)


def _take_out_indexes(dataset: xr.Dataset, lost_types: set[str]) -> tuple[xr.Dataset, Remainder]:
    """The dataset without the dimensions' indexes that NetCDF cannot hold, and their descriptions."""
    remainder = []
    for dim, index in dataset.indexes.items():
        if dim not in dataset.dims:
            continue
        if isinstance(index, pd.MultiIndex):
            coordinates = [dim, *index.names]
        elif not _is_storable(dataset.variables[dim]):
            coordinates = [dim]
        else:
            continue
        remainder.append({"name": dim, "index": labels.describe_index(index, lost_types)})
        dataset = dataset.drop_vars(coordinates)
    return dataset, remainder


def _take_out_variables(dataset: xr.Dataset, lost_types: set[str]) -> tuple[xr.Dataset, Remainder]:
    """The dataset without the variables that NetCDF cannot hold, and their descriptions as flat columns."""
    remainder = []
    for name, variable in dataset.variables.items():
        if _is_storable(variable):
            continue
        column = pd.Series(variable.to_numpy().ravel())
        remainder.append(
            {
                "name": name,
                "values": labels.describe(column, lost_types),
                "dims": variable.dims,
                "shape": variable.shape,
                "is_coordinate": name in dataset.coords,
            }
        )
        dataset = dataset.drop_vars([name])
    return dataset, remainder


def _with_index(dataset: xr.Dataset, dim: Hashable, described: dict[str, Any]) -> xr.Dataset:
    index = labels.restore_index(described["index"])
    if isinstance(index, pd.MultiIndex):
        return dataset.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    return dataset.assign_coords({dim: index.rename(dim)})


def _with_variable(dataset: xr.Dataset, name: Hashable, described: dict[str, Any]) -> xr.Dataset:
    values = labels.restore_column(described["values"]).to_numpy()
    variable = xr.Variable(described["dims"], values.reshape(described["shape"]))
    if described["is_coordinate"]:
        return dataset.assign_coords({name: variable})
    return dataset.assign({name: variable})


def _ready_to_write(dataset: xr.Dataset) -> xr.Dataset:
    """A copy with plain attributes only, and with checksums in place of any encoding that it came with."""
    dataset = dataset.drop_encoding()
    dataset.attrs = _plain_attributes(dataset.attrs)
    for variable in dataset.variables.values():
        variable.attrs = _plain_attributes(variable.attrs)
    for array in dataset.data_vars.values():
        # A checksum belongs to a chunk, and a scalar or an empty array has none.
        if array.ndim and array.size and array.dtype.kind in labels.NUMERIC_KINDS:
            array.encoding["fletcher32"] = True
    return dataset


def _plain_attributes(attributes: dict[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attributes.items() if _is_plain_attribute(value)}


def _is_plain_attribute(value: Any) -> bool:
    """Whether the value is a number or a text, or a flat sequence of them that is not empty."""
    if isinstance(value, list | tuple):
        is_flat = all(np.isscalar(item) for item in value)
    elif isinstance(value, np.ndarray):
        is_flat = value.ndim == 1
    else:
        is_flat = np.isscalar(value)
    return is_flat and np.size(value) > 0 and np.asarray(value).dtype.kind in "iufU"


def write(tree: xr.DataTree, path: Path) -> None:
    """Write what ``to_netcdf`` would. That imports Dask wherever it is installed, which takes longer than writing."""
    with h5netcdf.File(path, "w", decode_vlen_strings=True) as file:
        for node in tree.subtree:
            group = file if node.is_root else file.create_group(node.path)
            node.to_dataset(inherit=False).dump_to_store(xr.backends.H5NetCDFStore(group, mode="w"))


@contextmanager
def opened(file: BinaryIO) -> Iterator[tuple[h5py.File, mmap.mmap]]:
    """The file's root group and its bytes, for a look before xarray reads everything."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content, h5py.File(file, "r") as root:
        yield root, content


def check_text(root: h5py.File, content: mmap.mmap) -> None:
    """Refuse damaged heaps of text, in a file that has no checksum of its own. It must come before any text is read."""
    try:
        of_hdf5.check_heaps(content)
    except ValueError:
        # Numbers can look like a damaged heap. Finding them takes a walk through the file, which is seldom needed.
        numbers = [dataset for dataset in _datasets(root) if dataset.dtype.kind in labels.NUMERIC_KINDS]
        of_hdf5.check_heaps(content, skip=[span for dataset in numbers for span in of_hdf5.stored_spans(dataset)])


def attribute(root: h5py.File, name: str) -> Any:
    """An attribute's first value as a Python object, or None if the file lacks it."""
    value = np.ravel(root.attrs.get(name, [None])).tolist()[0]
    return value.decode() if isinstance(value, bytes) else value


def check_contents(root: h5py.File, content: mmap.mmap) -> None:
    """Refuse a file that declares more than it holds, points to other files, or is no tree of two levels."""
    bytes_needed = 0
    with_checksums = []
    for dataset in _datasets(root):
        _check_is_plain_array(dataset)
        bytes_needed += _bytes_needed(dataset, content)
        if dataset.fletcher32:
            with_checksums.append(dataset)
    if bytes_needed > _MOST_GROWTH * len(content):
        raise ValueError(f"its arrays would take {bytes_needed:,} bytes, and the file has only {len(content):,}")
    for dataset in with_checksums:
        of_hdf5.check_chunk_index(dataset)


def _datasets(root: h5py.File) -> Iterator[h5py.Dataset]:
    """Each of the file's arrays. A link is refused, since it may lead to another file or round in a circle."""
    visited = {root.id}
    pending = [(root, 0)]
    while pending:
        group, depth = pending.pop()
        for name in group:
            is_hard_link = isinstance(group.get(name, getlink=True), h5py.HardLink)
            if not is_hard_link or (member := group[name]).id in visited:
                raise ValueError(f"{name!r} is a link")
            visited.add(member.id)
            if isinstance(member, h5py.Dataset):
                yield member
            elif isinstance(member, h5py.Group) and depth < _DEEPEST_GROUP:
                pending.append((member, depth + 1))
            else:
                raise ValueError(f"{name!r} has no place in a fit")


def _check_is_plain_array(dataset: h5py.Dataset) -> None:
    """Refuse what `save` never writes, since its size in memory could not be told in advance."""
    settings = dataset.id.get_create_plist()
    filters = {settings.get_filter(i)[0] for i in range(settings.get_nfilters())}
    if dataset.is_virtual or dataset.external or not filters <= {h5py.h5z.FILTER_FLETCHER32}:
        raise ValueError(f"{dataset.name!r} is compressed, or kept in another file")
    if dataset.dtype.kind not in labels.NUMERIC_KINDS + "SO":
        raise ValueError(f"{dataset.name!r} is no array of numbers or text")


def _bytes_needed(dataset: h5py.Dataset, content: mmap.mmap) -> int:
    """The memory that reading the array would take. A chunk is read whole, even if it is larger than the array."""
    cells = max(_cell_count(dataset.shape), _cell_count(dataset.chunks))
    references_fit_in_file = cells * of_hdf5.TEXT_REFERENCE.itemsize <= len(content)
    if references_fit_in_file:
        text_bytes = of_hdf5.declared_text_bytes(dataset, content)
        if text_bytes is not None:
            return text_bytes
    return int(cells * dataset.dtype.itemsize)


def _cell_count(shape: tuple[int, ...] | None) -> int:
    """An empty axis counts as one, so that it cannot hide a huge one."""
    return prod(max(length, 1) for length in shape or ())
