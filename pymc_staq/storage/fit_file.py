"""A fit as one NetCDF file. docs/format.md describes the layout.

Each level's draws are ordinary NetCDF groups. Everything else is the *description*: one JSON text among the root's
attributes, whose arrays are in the group ``arrays``. The file ends with a checksum of all its bytes.
"""

import json
import os
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import xarray as xr

from pymc_staq import __version__
from pymc_staq.internals import of_arviz
from pymc_staq.noise.scale import NoiseScale
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import Problem
from pymc_staq.storage import checksum, consistency, migration, netcdf
from pymc_staq.storage.encoding import Arrays, decode, encode
from pymc_staq.support.atomic import staged

FORMAT = "pymc-staq fit"
FORMAT_VERSION = 4

_LONGEST_REASON = 200
"""Another library's message is cut to this many characters, since it may quote much of a damaged file."""


class _UnknownFormatError(Exception):
    """The file is sound, but is none that this release reads. The message continues a sentence about its name."""


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write the fit beside `path` and then rename it, so that a failure leaves the old file."""
    target = Path(path).resolve()
    with staged(target.parent) as scratch:
        written = scratch / target.name
        try:
            netcdf.write(_to_tree(posterior), written)
            checksum.append(written)
            # What `load` would refuse must not replace a good file.
            with written.open("rb") as file:
                _read(file)
        except (ValueError, TypeError, LookupError, NotImplementedError) as error:
            raise ValueError(f"this fit cannot be saved, and nothing was written: {_reason(error)}") from error


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read a fit of this format or an older one. Whatever is wrong with the file's content gives a ValueError."""
    name = repr(os.fspath(path))
    # Opening the file ourselves gives the usual errors for a missing one, and keeps a URL from being fetched.
    with open(path, "rb") as file:
        try:
            return _read(file)
        except ImportError:
            raise
        except _UnknownFormatError as error:
            raise ValueError(f"{name} {error}") from None
        except Exception as error:  # A damaged file can fail anywhere in HDF5, JSON or our own classes.
            raise ValueError(f"{name} is damaged, cut off, or not a pymc-staq fit: {_reason(error)}") from error


def _reason(error: Exception) -> str:
    """The error as one short line. The type is named where the message alone, such as a bare key, would not tell."""
    if isinstance(error, OSError | ValueError):
        return " ".join(str(error).split())[:_LONGEST_REASON]
    return repr(error)[:_LONGEST_REASON]


def _level_path(position: int) -> str:
    return f"level_{position}"


def _to_tree(posterior: Posterior) -> xr.DataTree:
    """The file's content."""
    groups = {}
    outside_groups = {}
    for position, tau in enumerate(posterior.quantiles):
        for name, dataset in of_arviz.groups(posterior.idata[tau]).items():
            path = f"{_level_path(position)}/{name}"
            groups[path], remainder = netcdf.split(dataset)
            if remainder:
                outside_groups[path] = remainder

    arrays: Arrays = {}
    entries = _description_entries(posterior, outside_groups)
    description = json.dumps({key: encode(value, arrays) for key, value in entries.items()})
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "description": description,
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), "arrays": _arrays_group(arrays), **groups})


def _description_entries(posterior: Posterior, outside_groups: dict[str, netcdf.Remainder]) -> dict[str, Any]:
    """What the description holds. Its keys are part of the format.

    JSON has no numbers for keys, so what a fit keeps by level is listed in the order of the levels.
    `outside_groups` is what NetCDF cannot hold of the draws' groups, by each group's path.
    """
    levels = posterior.quantiles
    return {
        "problem": posterior.problem,
        "quantiles": levels,
        "learning_rate": [posterior.learning_rate[tau] for tau in levels],
        "sampler": posterior.sampler,
        "precision_prior": posterior.precision_prior,
        "names": posterior.names,
        "observed": posterior.observed,
        "own_terms": list(posterior.own_terms.values()),
        "relative_to": posterior.relative_to,
        "warnings": posterior.warnings,
        "settled": [replace(posterior.pilot_at(tau), scale=None) for tau in levels],
        "noise_scale": _scale_to_store(posterior),
        "outside_groups": outside_groups,
    }


def _scale_to_store(posterior: Posterior) -> NoiseScale | None:
    """The noise scale, which is stored once for all levels, and without a design that the problem holds already."""
    scale = posterior.noise_scale
    if scale is not None and scale.design is posterior.problem.design_of_scale:
        return replace(scale, design=None)
    return scale


def _restored_scale(stored: Any, problem: Problem) -> NoiseScale | None:
    """The inverse of `_scale_to_store`."""
    if not isinstance(stored, NoiseScale | None):
        raise ValueError("its noise scale has the wrong type")
    if stored is not None and stored.design is None and stored.coefficients is not None:
        return replace(stored, design=problem.design_of_scale)
    return stored


def _arrays_group(arrays: Arrays) -> xr.Dataset:
    """The description's arrays, each with a checksum. They share dimensions, since each one is slow to write."""
    variables = {}
    for name, array in arrays.items():
        dims = [f"axis{axis}_of_{length}" for axis, length in enumerate(array.shape)]
        variables[name] = (dims, array)
    group, _ = netcdf.split(xr.Dataset(variables))
    return group


def _read(file: BinaryIO) -> Posterior:
    """Check the file's format and structure, and only then read its arrays."""
    has_checksum = checksum.verify(file)
    with netcdf.opened(file) as (root, content):
        if not has_checksum:
            netcdf.check_text(root, content)
        version = _format_version(root)
        netcdf.check_contents(root, content)

    options: dict[str, Any] = {}
    if version > 1:
        # Times are in the description, so an attribute such as units="days" is the user's own.
        options = {"decode_times": False, "decode_timedelta": False}
    with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort", **options) as tree:
        posterior = _from_tree(tree.load(), version)
        # These come last, since the other checks say more.
        if version == 2 and tree.attrs["description_crc32"] != zlib.crc32(tree.attrs["description"].encode()):
            raise ValueError("its description does not match its checksum")
        if version > 2 and not has_checksum:
            raise ValueError("the checksum at its end is missing, as it is after another program has changed the file")
    return posterior


def _format_version(root: Any) -> int:
    """The version that the file's root group declares, if it is one that we can read."""
    version = netcdf.attribute(root, "format_version")
    if netcdf.attribute(root, "format") != FORMAT or not isinstance(version, int) or version < 1:
        raise _UnknownFormatError("is not a pymc-staq fit: it is a NetCDF or HDF5 file of another kind")
    if version > FORMAT_VERSION:
        raise _UnknownFormatError(
            f"has format version {version}, and this release reads up to version {FORMAT_VERSION}; "
            "it needs a newer pymc-staq, so upgrade"
        )
    return version


def _from_tree(tree: xr.DataTree, version: int) -> Posterior:
    """The inverse of `_to_tree`, for a file of the given format version."""
    arrays = {str(name): variable.to_numpy() for name, variable in tree["arrays"].data_vars.items()}
    entries = {key: decode(value, arrays) for key, value in json.loads(tree.attrs["description"]).items()}
    if not isinstance(entries["problem"], Problem):
        raise ValueError("it describes no model")
    if version == 1:
        entries["problem"] = migration.from_version_1(entries["problem"])

    levels = entries.pop("quantiles")
    outside_groups = entries.pop("outside_groups", {})
    entries["learning_rate"] = dict(zip(levels, entries["learning_rate"], strict=True))
    # Most fits have no own terms, and an older file may have no pilots' results.
    entries["own_terms"] = dict(zip(levels, entries["own_terms"], strict=False))
    scale = _restored_scale(entries.pop("noise_scale", None), entries["problem"])
    pilots = [
        migration.with_roots(replace(pilot, scale=scale), entries["problem"]) for pilot in entries.pop("settled", ())
    ]
    entries["pilots"] = dict(zip(levels, pilots, strict=False))
    idata = {tau: _level_draws(tree, position, outside_groups) for position, tau in enumerate(levels)}

    posterior = Posterior(idata=idata, **entries)
    consistency.check_fit(posterior)
    return posterior


def _level_draws(tree: xr.DataTree, position: int, outside_groups: dict[str, netcdf.Remainder]) -> Any:
    """One level's groups, in the container of the installed ArviZ."""
    level_path = _level_path(position)
    groups = {}
    for name, dataset in of_arviz.groups(tree[level_path]).items():
        remainder = outside_groups.get(f"{level_path}/{name}", ())
        groups[name] = netcdf.join(dataset, remainder)
    return of_arviz.from_groups(groups)
