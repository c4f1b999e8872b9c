"""PyMC's NUTS for a user's own variables, on the density of shear.py."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pymc.util import get_value_vars_from_user_vars

from pymc_staq.model.conjugacy import Conjugacy
from pymc_staq.model.declared import mark_of
from pymc_staq.steps.closed_form import model_of
from pymc_staq.steps.metric import Metric
from pymc_staq.steps.shear import Density
from pymc_staq.steps.system import Point
from pymc_staq.support.threads import one_blas_thread

TARGET_ACCEPT = 0.8


class ShearedNUTS(pm.NUTS):
    """NUTS with w integrated out, and with β following. It also draws β and w anew, and so changes them in the point.

    It keeps the name ``nuts``, so that it gets ``pm.sample``'s ``target_accept`` and ``nuts={...}``.
    """

    def __init__(self, vars: Any, *, model: pm.Model | None = None, **options: Any) -> None:
        model = pm.modelcontext(model).root
        values, start = get_value_vars_from_user_vars(vars, model), options.pop("initial_point", None)
        start = model.initial_point() if start is None else start
        with one_blas_thread:
            self.density = Density(model, Conjugacy(model), values, start, options.pop("compile_kwargs", None))
        if options.get("scaling") is None and options.get("potential") is None:
            options["potential"] = Metric(self.density.size)
        options.setdefault("target_accept", TARGET_ACCEPT)
        super().__init__(values, model=model, initial_point=start, logp_dlogp_func=self.density, **options)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        with one_blas_thread, np.errstate(all="ignore"):
            self.density.begin(point, self.tune)
            moved, statistics = super().step({name: point[name].astype(float) for name in self.var_names})
            point = point | {name: own.astype(point[name].dtype) for name, own in moved.items()}
            for shear in self.density.shears:
                shear.end(self.rng, point)
        return point, statistics

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Any:
        """Where a continuous variable of the user's enters a quantile, claim all that NUTS would get, as one block."""
        model = model_of(var) if pm.NUTS.competence(var, has_grad) else None
        if model is None or not any(map(mark_of, model.observed_RVs)):
            return Competence.INCOMPATIBLE
        conjugacy = Conjugacy(model)
        for response in conjugacy.responses:
            if not response.marginal and conjugacy.fault(response.variables["w"]) is None:
                parents = conjugacy.parents([response.eta]).intersection(model.free_RVs)
                if any(conjugacy.fault(own) and own.dtype.startswith("float") for own in parents):
                    return Competence.PREFERRED + 0.5  # Above NUTS, and below a step that is IDEAL for the variable.
        return Competence.INCOMPATIBLE
