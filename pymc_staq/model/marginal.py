"""The predictor's prior with γ, ψ² and ω integrated out, in the form that suits gradient samplers.

Given γ, ζ² / (2 r(γ) b) is beta prime (1/2, a), and γ is 1 with the probability a0 / (a0 + b0). So ζ² has a mixture
of two scaled beta prime laws, and β is ζ times a standard normal vector. `problem/prior.py` has the sources.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_staq.kernels.records import Priors
from pymc_staq.problem.design_priors import WIDE
from pymc_staq.problem.problem import Problem
from pymc_staq.terms.design import Design


def _logp(value: Any, a: Any, slab: Any, spike: Any, inclusion: Any, log_beta: Any) -> TensorVariable:
    """Return the log-density of a mixture of beta prime (1/2, a) laws with the scales `slab` and `spike`.

    `inclusion` is the slab's weight, and `log_beta` is log B(1/2, a).
    """

    def component(scale: Any) -> TensorVariable:
        return -0.5 * pt.log(value * scale) - (a + 0.5) * pt.log1p(value / scale) - log_beta

    return pt.logaddexp(pt.log(inclusion) + component(slab), pt.log1p(-inclusion) + component(spike))


def _random(a: Any, slab: Any, spike: Any, inclusion: Any, _log_beta: Any, rng: Any = None, size: Any = None) -> Any:
    """Draw from that mixture. A beta prime variable is the ratio of two gamma variables."""
    if size is None:
        size = np.shape(a)
    scale = np.where(rng.random(size) < inclusion, slab, spike)
    return scale * rng.gamma(0.5, size=size) / rng.gamma(a, size=size)


def _support_point(rv: Any, _size: Any, _a: Any, slab: Any, spike: Any, *_rest: Any) -> TensorVariable:
    """Start between the spike and the slab. A beta prime (1/2, a) variable is about a tenth at the default a."""
    return pt.zeros_like(rv) + 0.1 * pt.sqrt(slab * spike)


def _declare_zeta2(name: str, priors: Priors, dim: str) -> TensorVariable:
    slab = 2 * priors.b
    # A part that is not subject to selection has the slab for both components.
    spike = 2 * priors.b * np.where(priors.selected, priors.r, 1.0)
    inclusion = priors.a0 / (priors.a0 + priors.b0)
    log_beta = special.betaln(0.5, priors.a)
    return pm.CustomDist(
        name,
        priors.a,
        slab,
        spike,
        inclusion,
        log_beta,
        logp=_logp,
        random=_random,
        support_point=_support_point,
        default_transform=pm.distributions.transforms.log,
        dims=dim,
        shape=len(priors.a),
    )


def part_of_each_coefficient(design: Design) -> np.ndarray:
    """Return the position of the part that each coefficient belongs to, for those after the always-in ones."""
    sizes = [placed.part.size for placed in design.parts]
    return np.repeat(np.arange(len(sizes)), sizes)


def _information(problem: Problem) -> np.ndarray:
    """Return h for each coefficient of the parts: its likelihood's precision, if a row's noise were one unit."""
    squares = []
    for term in problem.design.terms[1:]:
        basis = term.basis(term.read(problem.frame))
        gram = basis.T @ basis
        transform = term.transform
        squares.append(gram.diagonal() if transform is None else np.sum(transform * (gram @ transform), axis=0))
    return np.concatenate(squares) / problem.unit**2


def marginal_variables(problem: Problem, prefix: str, dims: Mapping[str, str]) -> dict[str, TensorVariable]:
    """Declare ζ² and β = mean + scale · `beta_standardised`, and return ζ² and β by their roles.

    The scale is ζ, the non-centred form. That suits a part in the spike, but ties ζ to the coefficients of a part that
    the rows pin down. So where the user has given a unit, the scale is ζ / √(1 + hζ²): about ζ in the spike, and
    constant, as in the centred form, once the rows outweigh the prior. The law of β is the same for any h.

    `dims` gives the model's names of the dimensions ``part`` and ``coefficient``.
    """
    design = problem.design
    always_in = design.terms[0].size
    variables = {}
    scale = pt.as_tensor(np.full(always_in, problem.unit if problem.has_given_unit else problem.spread))
    sd: Any = np.where(np.arange(design.size) < always_in, WIDE, 1.0)
    if design.parts:
        variables["zeta2"] = _declare_zeta2(f"{prefix}zeta2", problem.priors, dims["part"])
        zeta = pt.sqrt(variables["zeta2"])[part_of_each_coefficient(design)]
        if problem.has_given_unit:
            widening = pt.sqrt(1 + _information(problem) * zeta**2)
            zeta = zeta / widening
            sd = pt.concatenate([sd[:always_in], widening])
        scale = pt.concatenate([scale, zeta])
    standardised = pm.Normal(f"{prefix}beta_standardised", 0.0, sd, dims=dims["coefficient"], shape=design.size)
    beta = problem.priors.mean + scale * standardised
    variables["beta"] = pm.Deterministic(f"{prefix}beta", beta, dims=dims["coefficient"])
    return variables
