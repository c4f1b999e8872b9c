"""`set_data`: pointing a model at the rows of another table."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.traversal import ancestors

from pymc_staq.data import columns
from pymc_staq.internals import of_pytensor
from pymc_staq.model import containers
from pymc_staq.model.conjugacy import is_additive, offset
from pymc_staq.model.containers import Container
from pymc_staq.model.declared import Predictor, Response, current, declared_in, mark_of
from pymc_staq.model.product import basis_arrays, is_dense
from pymc_staq.model.rowwise import RowWise

_CONTAINER_TAG = "staq_container"


def _basis_on(predictor: Predictor, table: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """Return the predictor's `basis_arrays` on the table: the block's very arrays, if the rows are the fitted ones."""
    design = predictor.problem.design
    fitted = predictor.block.arrays
    frame = columns.select(table, design.columns)
    for _, column in frame.items():
        containers.refuse_missing(column)
    arrays = basis_arrays(design, frame, dense=is_dense(fitted))
    return fitted if all(map(np.array_equal, arrays, fitted)) else arrays


def _require_row_wise_terms(model: pm.Model, response: Response) -> None:
    """Raise unless the user's own terms give each row a value that does not depend on the other rows."""
    added = [predictor for predictor in response.predictors if is_additive(predictor, response.eta)]
    rest = offset(response.eta, added)
    if rest is None:
        return
    fitted = {name: container.values for name, container in response.block.containers.items()}
    terms = RowWise(model, response, rest, fitted)
    draw = {}
    if terms.variables:
        # At the initial point itself a coefficient is often zero, which would hide its term.
        moved = {rv for rv in model.free_RVs if rv.name in terms.variables and rv.dtype.startswith("float")}
        draw = make_initial_point_fn(model=model, jitter_rvs=moved, return_transformed=False)(0)
    _, has_summaries = terms.on_any_rows(draw)
    if has_summaries:
        raise ValueError(
            f"your own terms in {response.observed.name!r} take a summary of the rows, such as a mean, which PyMC "
            "would take again over the new ones; compute it from the table, as in data['rain'].mean(), or use "
            "Fit.from_model(...).predict(), which holds it at the fitted rows"
        )


def _row_containers(
    model: pm.Model, predictors: Sequence[Predictor], responses: Sequence[Response]
) -> dict[str, Container]:
    """Return the containers of the quantiles, and any other `pm.Data` that has a value for each row."""
    tables = [predictor.block.table for predictor in predictors if predictor.block.table is not None]
    row_counts = {len(predictor.problem.y) for predictor in predictors}
    row_counts |= {response.block.rows for response in responses}
    for rows in row_counts:
        for name, container in containers.find(model.data_vars, rows, tables).items():
            # Only the first call sees the values that the model was built with.
            if of_pytensor.get_tag(model[name], _CONTAINER_TAG) is None:
                of_pytensor.set_tag(model[name], _CONTAINER_TAG, container)

    by_name = {}
    for variable in model.data_vars:
        remembered = of_pytensor.get_tag(variable, _CONTAINER_TAG)
        if remembered is not None:
            by_name[variable.name] = remembered
    for response in responses:
        by_name.update(response.block.containers)
    return by_name


def _read_containers(
    model: pm.Model,
    predictors: Sequence[Predictor],
    responses: Sequence[Response],
    table: pd.DataFrame,
    same_basis: bool,
) -> dict[str, np.ndarray]:
    """Return the new values of the containers that follow the table, by their names.

    A container in a quantile must have its column, unless the user has already given it values for these rows.
    `same_basis` says whether the table gives every predictor its fitted rows.
    """
    in_quantiles = {name for response in responses for name in response.block.containers}
    values = {}
    for name, container in _row_containers(model, predictors, responses).items():
        now = current(model[name])
        set_by_hand = len(now) == len(table) and (same_basis or not np.array_equal(now, container.values))
        if name in in_quantiles:
            follows = container.is_in(table) or not set_by_hand
        else:  # Such as the response, which a table to forecast may have left empty.
            follows = container.is_in(table) and not container.select(table).hasnans
        if follows:
            values[name] = container.read(table)
    return values


def _set_containers(model: pm.Model, values: Mapping[str, np.ndarray], index: pd.Index) -> None:
    """Set the containers' values, and label with `index` those of their dimensions that have labels."""
    for name, array in values.items():
        dims = [dim for dim in model.named_vars_to_dims.get(name, ()) if model.coords.get(dim) is not None]
        model.set_data(name, array, coords=dict.fromkeys(dims, index))


def _has_fitted_containers(model: pm.Model, response: Response) -> bool:
    return all(
        np.array_equal(current(model[name]), container.values) for name, container in response.block.containers.items()
    )


def _switch_sandwich(response: Response, rows: int, on: bool) -> None:
    """Turn the sandwich correction on or off. When it is off, the linearised columns need only have the right shape."""
    linearised = response.block.pilot.linearised
    for variable in ancestors([response.shift]):
        tag = mark_of(variable)
        if tag is None:
            continue
        if tag.role == "switch":
            of_pytensor.set_value_apart_from_copies(variable, np.array(float(on)))
        elif tag.role == "linearised" and linearised is not None:
            of_pytensor.set_value_apart_from_copies(
                variable, linearised if on else np.zeros((rows, linearised.shape[1]))
            )


def _scale_on(model: pm.Model, response: Response, table: pd.DataFrame, changed: Collection[str]) -> np.ndarray | None:
    """Return the noise scale for a table of other rows, or None if it is no array of ours.

    Parameters
    ----------
    changed
        The names of the containers that will follow the table.
    """
    if mark_of(response.scale) is None:
        for container in set(model.data_vars).intersection(ancestors([response.scale])):
            if container.name not in changed and np.shape(current(container)) not in ((), (len(table),)):
                raise ValueError(
                    f"the noise_scale of {response.observed.name!r} reads {container.name!r}, which the table lacks; "
                    f"give it {len(table)} values with pm.set_data first"
                )
        return None
    scale = response.block.pilot.scale
    assert scale is not None
    if scale.design is None:
        return np.full(len(table), np.exp(np.log(scale.values).mean()))
    return scale.on(columns.select(table, scale.design.columns)) ** scale.power


def set_data(table: pd.DataFrame, model: pm.Model | None = None) -> None:
    """Point a model at new rows, for ``pm.sample_posterior_predictive(idata, predictions=True)``.

    Each `predictor` reads its columns from `table`, and each `pm.Data` that has a column's name takes that column.
    New rows have no sandwich correction (``shadow``), and a group that ``re`` has not seen has the effect zero. A
    noise scale that was given as an array is its geometric mean there. To sample the model again, or to call
    `Fit.from_model`, first call this with the original table.

    Parameters
    ----------
    table : DataFrame
        Without missing values in the columns that the quantile reads. It need not have the response.
    model : pm.Model, optional
        By default, the current model.
    """
    model = pm.modelcontext(model).root
    table = columns.as_frame(table)
    rows = len(table)
    predictors, responses = declared_in(model)
    if not predictors and not responses:
        raise ValueError("the model has no predictor and no ALDMixture; use pm.set_data for its containers")
    if not rows:
        raise ValueError("the table has no rows")

    # Everything is read and checked before anything is set, so that a refusal leaves the model's rows as they were.
    bases = {predictor: _basis_on(predictor, table) for predictor in predictors if predictor.basis}
    same_basis = all(
        arrays is predictor.block.arrays and rows == len(predictor.problem.y) for predictor, arrays in bases.items()
    )
    values = _read_containers(model, predictors, responses, table, same_basis)
    for response in responses:
        _require_row_wise_terms(model, response)
    scales = {response: _scale_on(model, response, table, values) for response in responses}

    for predictor, arrays in bases.items():
        for variable, array in zip(predictor.basis, arrays, strict=True):
            of_pytensor.set_value_apart_from_copies(variable, array)
    _set_containers(model, values, table.index)
    for response in responses:
        row_dim = model.named_vars_to_dims[response.observed.name][0]
        model.set_dim(row_dim, rows)
        on_fitted_rows = same_basis and rows == response.block.rows and _has_fitted_containers(model, response)
        _switch_sandwich(response, rows, on=on_fitted_rows)
        scale = response.block.pilot.scale_values if on_fitted_rows else scales[response]
        if scale is not None and scales[response] is not None:
            of_pytensor.set_value_apart_from_copies(response.scale, scale)
