"""The mixture of the response and w, factorised as p(y) p(w | y).

The asymmetric Laplace law is a mixture of normal laws (Kozumi and Kobayashi, 2011):

    w ~ Exponential(rate δ²)                    ξ = (1 − 2τ) / (τ(1−τ))
    y ~ Normal(η + ξw, variance σ²w / δ²)       σ² = 2 / (τ(1−τ))

The paper writes the joint density as p(w) p(y | w). In the other order, whatever PyMC does with the observed variable
has w integrated out, so its predictive draws are fresh and its log-likelihood is the asymmetric Laplace's.

References
----------
Kozumi, H. and Kobayashi, G. (2011). Gibbs sampling methods for Bayesian quantile regression. Journal of Statistical
Computation and Simulation 81(11), 1565–1578.

Michael, J. R., Schucany, W. R. and Haas, R. W. (1976). Generating random variates using transformations with multiple
roots. The American Statistician 30(2), 88–90.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_staq.internals import of_pytensor
from pymc_staq.support.loss import check_loss


class _Law(SymbolicRandomVariable):
    """A random variable whose draws are a graph of simpler ones, which a subclass gives in `draw`."""

    @staticmethod
    def draw(rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        """Return the generator's next state, and the draws."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> Any:
        tensors = [pt.as_tensor(param) for param in params]
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        # Fresh inputs, since a parameter may be a constant, or be computed from another.
        inner_inputs = [argument.type() for argument in (rng, size, *tensors)]
        op = cls(inputs=inner_inputs, outputs=list(cls.draw(*inner_inputs)))
        return op(rng, size, *tensors)


class TemperedLaplaceRV(_Law):
    """The draws of `TemperedLaplace`."""

    name = "asymmetric_laplace"
    extended_signature = "[rng],[size],(),(),(),(),(),(),()->[rng],()"
    _print_name = ("AsymmetricLaplace", "\\operatorname{AsymmetricLaplace}")

    @staticmethod
    def draw(rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        """Invert the distribution function at a uniform draw."""
        eta, shift, delta2, scale, _weights, _kappa, tau = params
        rng, level = of_pytensor.standard_uniform(rng, size)
        below = pt.log(level / tau) / (1 - tau)
        above = -pt.log((1 - level) / (1 - tau)) / tau
        noise = pt.where(level < tau, below, above)
        return rng, eta + shift + noise * scale / delta2


class TemperedLaplace(Continuous):
    """The asymmetric Laplace law, with its density raised to the power κu.

    Draws have the density τ(1−τ) (δ²/s) exp(−(δ²/s) ρτ(y − η − shift)). The log-density is κu times its logarithm.
    The parameters are positional: η, the sandwich correction `shift`, δ², the noise scale s, the weights u, κ and τ.
    """

    rv_type = TemperedLaplaceRV
    rv_op = TemperedLaplaceRV.rv_op

    @classmethod
    def dist(cls, *params: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        return super().dist(list(params), **kwargs)

    def support_point(rv: Any, size: Any, eta: Any, *_params: Any) -> TensorVariable:
        return pt.full(size, eta)

    def logp(value: Any, eta: Any, shift: Any, delta2: Any, scale: Any, weights: Any, kappa: Any, tau: Any) -> Any:
        precision = delta2 / scale
        untempered = pt.log(tau * (1 - tau) * precision) - precision * check_loss(value - eta - shift, tau)
        is_valid = (delta2 > 0) & (scale > 0).all() & (weights > 0).all()
        return CheckParameterValue("delta2 > 0, noise_scale > 0, weights > 0")(kappa * weights * untempered, is_valid)


class MixingRV(_Law):
    """The draws of `Mixing`."""

    name = "mixing"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GIG", "\\operatorname{GIG}")

    @staticmethod
    def draw(rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        """Choose between the two roots of Michael, Schucany and Haas (1976), as `kernels.mixture.draw_w` does.

        They are written for w and not for 1/w, so that they are exact at a zero residual.
        """
        residual, precision, tau = params
        rng, normal = of_pytensor.standard_normal(rng, size)
        rng, uniform = of_pytensor.standard_uniform(rng, size)
        centre = tau * (1 - tau) * pt.abs(residual)  # The roots' geometric mean.
        excess = tau * (1 - tau) * normal**2 / precision
        larger = centre + excess + pt.sqrt(excess * (excess + 2 * centre))
        smaller = centre * (centre / larger)
        return rng, pt.where(uniform * (larger + centre) <= larger, larger, smaller)


class Mixing(Continuous):
    """The law of w given the residual: the paper's step 6.

    With v = τ(1−τ), 1/w is inverse Gaussian with the mean 1 / (v |residual|) and the shape `precision` / (2v).
    The parameters are positional: the residual, the `precision` κuδ² / s, and τ.
    """

    rv_type = MixingRV
    rv_op = MixingRV.rv_op

    @classmethod
    def dist(cls, *params: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        return super().dist(list(params), **kwargs)

    def support_point(rv: Any, size: Any, _residual: Any, precision: Any, _tau: Any) -> TensorVariable:
        return pt.full(size, 1 / precision)

    def logp(value: Any, residual: Any, precision: Any, tau: Any) -> Any:
        """Exponential(w) · Normal(residual | w) / AsymmetricLaplace(residual), with the square completed."""
        v = tau * (1 - tau)
        log_factor = 0.5 * pt.log(precision / (4 * np.pi * v * value))
        exponent = precision * (value - v * pt.abs(residual)) ** 2 / (4 * v * value)
        return pt.where(value > 0, log_factor - exponent, -np.inf)
