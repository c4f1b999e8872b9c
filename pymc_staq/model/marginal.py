"""The predictor's prior with γ, ψ² and ω integrated out, in the form that suits gradient samplers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_staq.problem.design_priors import WIDE
from pymc_staq.problem.preparation import Problem


def _logp(value: Any, a: Any, slab: Any, spike: Any, inclusion: Any, log_beta: Any) -> TensorVariable:
    """A mixture of beta prime (1/2, a) laws with the scales `slab` and `spike`."""

    def component(scale: Any) -> TensorVariable:
        return -0.5 * pt.log(value * scale) - (a + 0.5) * pt.log1p(value / scale) - log_beta

    return pt.logaddexp(pt.log(inclusion) + component(slab), pt.log1p(-inclusion) + component(spike))


def _random(a: Any, slab: Any, spike: Any, inclusion: Any, _log_beta: Any, rng: Any = None, size: Any = None) -> Any:
    size = np.shape(a) if size is None else size
    return np.where(rng.random(size) < inclusion, slab, spike) * rng.gamma(0.5, size=size) / rng.gamma(a, size=size)


def _support_point(rv: Any, _size: Any, _a: Any, slab: Any, spike: Any, *_rest: Any) -> TensorVariable:
    return pt.zeros_like(rv) + 0.1 * pt.sqrt(slab * spike)


def marginal_variables(problem: Problem, prefix: str, dims: Mapping[str, str]) -> dict[str, TensorVariable]:
    priors, variables, fixed = problem.priors, {}, problem.design.terms[0].size
    scale = pt.as_tensor(np.full(fixed, problem.spread))
    if sizes := [placed.part.size for placed in problem.design.parts]:
        variables["zeta2"] = pm.CustomDist(
            f"{prefix}zeta2",
            priors.a,
            2 * priors.b,
            2 * priors.b * np.where(priors.selected, priors.r, 1.0),
            priors.a0 / (priors.a0 + priors.b0),
            special.betaln(0.5, priors.a),
            logp=_logp,
            random=_random,
            support_point=_support_point,
            default_transform=pm.distributions.transforms.log,
            dims=dims["part"],
            shape=len(sizes),
        )
        scale = pt.concatenate([scale, pt.sqrt(variables["zeta2"])[np.repeat(np.arange(len(sizes)), sizes)]])
    sd = np.where(np.arange(problem.design.size) < fixed, WIDE, 1.0)
    standard = pm.Normal(f"{prefix}beta_standardised", 0.0, sd, dims=dims["coefficient"], shape=len(sd))
    beta = pm.Deterministic(f"{prefix}beta", priors.mean + scale * standard, dims=dims["coefficient"])
    return variables | {"beta": beta}
