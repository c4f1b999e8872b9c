"""A fit as one NetCDF file. docs/format.md describes the layout."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_staq import __version__
from pymc_staq.problem.preparation import Problem
from pymc_staq.results import arviz_versions
from pymc_staq.results.encoding import Arrays, decode, encode
from pymc_staq.results.posterior import Posterior
from pymc_staq.support.atomic import staged
from pymc_staq.terms.formula import parse_formula

FORMAT, FORMAT_VERSION = "pymc-staq fit", 1


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """Without attributes that NetCDF cannot hold, and with a checksum on every numeric array."""
    dataset = dataset.drop_encoding()
    dataset.attrs = {
        key: value
        for key, value in dataset.attrs.items()
        if np.ndim(value) <= 1 and np.size(value) and np.asarray(value).dtype.kind in "iufU"
    }
    for variable in dataset.data_vars.values():
        if variable.ndim and variable.size and variable.dtype.kind in "biuf":
            variable.encoding["fletcher32"] = True
    return dataset


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    arrays: Arrays = {}
    levels = posterior.quantiles
    description = {
        "problem": posterior.problem,
        "quantiles": levels,
        "learning_rate": [posterior.learning_rate[tau] for tau in levels],
        "sampler": posterior.sampler,
        "precision_prior": posterior.precision_prior,
        "names": posterior.names,
        "observed": posterior.observed,
        "own_terms": list(posterior.own_terms.values()),
    }
    text = json.dumps({key: encode(value, arrays) for key, value in description.items()})
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "description": text,
    }
    variables = {name: ([f"{name}_{axis}" for axis in range(array.ndim)], array) for name, array in arrays.items()}
    groups = {"/": xr.Dataset(attrs=attrs), "arrays": xr.Dataset(variables)}
    for i, tau in enumerate(levels):
        groups |= {f"level_{i}/{name}": own for name, own in arviz_versions.groups(posterior.idata[tau]).items()}
    tree = xr.DataTree.from_dict({name: _storable(dataset) for name, dataset in groups.items()})
    target = Path(path).resolve()
    with staged(target.parent) as scratch:
        tree.to_netcdf(scratch / target.name, engine="h5netcdf")


def _check_whole(posterior: Posterior) -> None:
    """The kernels check no bounds, so shapes that disagree must stop here."""
    problem = posterior.problem
    if not isinstance(problem, Problem):
        raise ValueError("it describes no model")
    parse_formula(problem.formula)
    design, rows = problem.design, len(problem.frame)
    expected: list[tuple[Any, Any]] = [(problem.y.shape, (rows,)), (problem.weights.shape, (rows,))]
    expected += [(array.shape, (len(design.parts),)) for array in problem.priors[:-2]]
    expected += [(array.shape, (design.size,)) for array in problem.priors[-2:]]
    expected += [(term.design(term.read(problem.frame[:1])).shape, (1, term.size)) for term in design.terms]
    for tau in posterior.quantiles:
        sizes = tuple(posterior.draws(tau, symbol).shape[-1] for symbol in ("beta", "zeta2", "delta2"))
        expected.append((sizes, (design.size, len(design.parts), 1)))
    if any(found != wanted for found, wanted in expected):
        raise ValueError("the shapes of its arrays disagree")


def _read(tree: xr.DataTree) -> Posterior:
    arrays = {str(name): variable.to_numpy() for name, variable in tree["arrays"].data_vars.items()}
    fields = {key: decode(value, arrays) for key, value in json.loads(tree.attrs["description"]).items()}
    levels = fields.pop("quantiles")
    fields["learning_rate"] = dict(zip(levels, fields["learning_rate"], strict=True))
    fields["own_terms"] = dict(zip(levels, fields["own_terms"], strict=False))
    idata = {tau: arviz_versions.from_groups(arviz_versions.groups(tree[f"level_{i}"])) for i, tau in enumerate(levels)}
    posterior = Posterior(idata=idata, **fields)
    _check_whole(posterior)
    return posterior


def load(path: str | os.PathLike[str]) -> Posterior:
    name = repr(os.fspath(path))
    # Opening the file ourselves gives the usual errors for a missing one, and keeps a URL from being fetched.
    with open(path, "rb") as file:
        try:
            with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
                version = tree.attrs.get("format_version") if tree.attrs.get("format") == FORMAT else None
                if version == FORMAT_VERSION:
                    return _read(tree.load())
        except Exception as error:  # A damaged file can fail anywhere in HDF5, JSON or our own classes.
            reason = (
                " ".join(str(error).split())[:200] if isinstance(error, OSError | ValueError) else repr(error)[:200]
            )
            raise ValueError(f"{name} is damaged, cut off, or not a pymc-staq fit: {reason}") from error
    if version is None:
        raise ValueError(f"{name} is not a pymc-staq fit: it is a NetCDF or HDF5 file of another kind")
    raise ValueError(
        f"{name} has format version {version}, and this release reads version {FORMAT_VERSION}; "
        "it needs a newer pymc-staq, so upgrade"
    )
