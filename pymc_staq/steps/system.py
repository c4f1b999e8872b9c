"""Carrying values between PyMC's point and the kernels' arrays."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pytensor.tensor import TensorVariable
from scipy import linalg, special

from pymc_staq.chains.target import kernel_priors, prior_mean_on_rows
from pymc_staq.kernels.products import residuals
from pymc_staq.kernels.records import Layout, Priors, Rows, State, Work, allocate
from pymc_staq.model.conjugacy import offset
from pymc_staq.model.declared import Predictor, Response
from pymc_staq.problem.packed import Packed
from pymc_staq.problem.packing import pack
from pymc_staq.problem.preparation import joined_priors

Point = dict[str, np.ndarray]


class _Binding(NamedTuple):
    """Where one variable lives in the point and in the state, and how it is transformed on the way."""

    role: str
    name: str
    dtype: str
    place: slice | int
    to_point: Any
    from_point: Any


def conversions(model: pm.Model, variable: TensorVariable) -> tuple[Any, Any]:
    """The NumPy functions that take a variable's value to the point, and back.

    Our variables keep PyMC's default transforms, so that any other sampler can be given one of them.
    """
    transform = model.rvs_to_transforms[variable]
    known: dict[type, tuple[Any, Any]] = {
        type(None): (np.array, np.asarray),
        LogTransform: (np.log, np.exp),
        LogOddsTransform: (special.logit, special.expit),
    }
    if type(transform) not in known:
        raise ValueError(f"{variable.name!r} has a transform that the closed-form steps do not know: {transform}")
    return known[type(transform)]


def _bind(model: pm.Model, role: str, variable: TensorVariable, first: int) -> _Binding:
    value = model.rvs_to_values[variable]
    place = slice(first, first + variable.type.shape[0]) if variable.ndim else first
    return _Binding(role, value.name, value.dtype, place, *conversions(model, variable))


class System:
    """Predictors whose coefficients are drawn together, and the response that they are added into.

    Either may be absent. Every call starts from the point alone, so nothing leaks from one chain to the next.
    """

    def __init__(self, model: pm.Model, predictors: Sequence[Predictor], response: Response | None) -> None:
        self._problems = [predictor.problem for predictor in predictors]
        self._shadows = [predictor.shadow for predictor in predictors]
        records: list[Predictor | Response] = [*predictors, *([response] if response else [])]
        declared = [pair for record in records for pair in record.variables.items()]
        self._bindings, sizes = [], dict.fromkeys(State._fields, 0)
        # The kernels take the shadow as further coefficients, after all of β.
        for role, variable in sorted(declared, key=lambda pair: pair[0] == "shadow"):
            field = "beta" if role == "shadow" else role
            self._bindings.append(_bind(model, role, variable, sizes[field]))
            sizes[field] += variable.type.shape[0] if variable.ndim else 1
        self._beta = np.zeros(sizes["beta"])
        if predictors:
            sizes["beta"] = len(self.priors.precision)
        self.state = State(*(np.zeros(size, np.int64 if role == "gamma" else float) for role, size in sizes.items()))

        self._mean, self._offset = np.zeros_like(self._beta), None
        if predictors:
            self._mean[: len(self.priors.mean)] = self.priors.mean
        if response is not None:
            self._y, self._response_name = response.values(), response.observed.name
            if any(len(problem.y) != len(self._y) for problem in self._problems):
                raise ValueError(f"a predictor of {self._response_name!r} does not have its {len(self._y)} rows")
            if predictors:
                self._y = self._y - prior_mean_on_rows(self.packed, self.priors)
            power, tilt = response.learning_rate * response.weights, np.zeros(sizes["beta"])
            self.rows = Rows(self._y.copy(), power, response.tau, response.shape, response.rate, tilt)
            if (rest := offset(response, predictors)) is not None:
                (rest,) = model.replace_rvs_by_values([rest])
                self._offset = model.compile_fn(rest, inputs=model.value_vars, on_unused_input="ignore")

    @cached_property
    def packed(self) -> Packed:
        problems = self._problems
        terms = [(term, problem.frame) for problem in problems for term in problem.design.terms]
        packed = problems[0].packed if len(problems) == 1 else pack(terms)
        each = [
            np.zeros((own.design.size, 0)) if u is None else u for own, u in zip(problems, self._shadows, strict=True)
        ]
        return packed.with_shadow(loadings) if (loadings := linalg.block_diag(*each)).size else packed

    @cached_property
    def layout(self) -> Layout:
        return self.packed.for_sweeps()

    @cached_property
    def priors(self) -> Priors:
        return kernel_priors(self.packed, joined_priors(self._problems))

    @cached_property
    def work(self) -> Work:
        return allocate(self.layout)

    def read(self, point: Point) -> None:
        for role, name, _, place, _, from_point in self._bindings:
            (self._beta if role in ("beta", "shadow") else getattr(self.state, role))[place] = from_point(point[name])
        if self._problems:
            self.state.beta[:] = self.packed.inward(self._beta - self._mean)
        if self._offset is not None:
            np.subtract(self._y, self._offset(point), out=self.rows.y)
            if not np.isfinite(self.rows.y).all():
                raise FloatingPointError(f"your own terms in the quantile of {self._response_name!r} are not finite")

    def write(self, point: Point, roles: Iterable[str]) -> None:
        """Put fresh arrays in the point: earlier draws may still refer to the old ones."""
        beta = self.packed.outward(self.state.beta) + self._mean if "beta" in roles and self._problems else self._beta
        for role, name, dtype, place, to_point, _ in self._bindings:
            if role in roles:
                values = beta if role in ("beta", "shadow") else getattr(self.state, role)
                point[name] = np.asarray(to_point(values[place]), dtype=dtype)
                if not np.isfinite(point[name]).all():
                    raise FloatingPointError(f"the draw of {name!r} is not finite")

    def residual(self) -> np.ndarray:
        """y − η at the state that was last read."""
        if not self._problems:
            return self.rows.y
        residuals(self.layout, self.rows.y, self.state.beta, self.work)
        return self.work.residual
