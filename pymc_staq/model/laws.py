"""The mixture of the response and w, factorised as p(y) p(w | y).

That is the paper's joint density p(w) p(y | w). In this order, whatever PyMC does with the observed variable has w
integrated out, so its predictive draws are fresh and its log-likelihood is the asymmetric Laplace's.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import normal, uniform
from pytensor.tensor.random.utils import normalize_size_param


def _check_loss(residual: Any, tau: Any) -> TensorVariable:
    return residual * (tau - (residual < 0))


class _Law(SymbolicRandomVariable):
    @staticmethod
    def draw(rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> Any:
        tensors, rng, size = list(map(pt.as_tensor, params)), normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        # Fresh inputs, since a parameter may be a constant, or be computed from another.
        inner = [own.type() for own in (rng, size, *tensors)]
        return cls(inputs=inner, outputs=list(cls.draw(*inner)))(rng, size, *tensors)


class TemperedLaplaceRV(_Law):
    name, extended_signature = "asymmetric_laplace", "[rng],[size],(),(),(),(),(),()->[rng],()"
    _print_name = ("AsymmetricLaplace", "\\operatorname{AsymmetricLaplace}")

    @staticmethod
    def draw(rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        eta, shift, delta2, _, _, tau = params
        rng, u = uniform.make_node(rng, size, np.float64(0), np.float64(1)).outputs
        noise = pt.where(u < tau, pt.log(u / tau) / (1 - tau), -pt.log((1 - u) / (1 - tau)) / tau)
        return rng, eta + shift + noise / delta2


class TemperedLaplace(Continuous):
    """Draws have the density τ(1−τ) δ² exp(−δ² ρτ(y − η − shift)). The log-density is κu times its logarithm."""

    rv_type, rv_op = TemperedLaplaceRV, TemperedLaplaceRV.rv_op

    @classmethod
    def dist(cls, *params: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        return super().dist(list(params), **kwargs)

    def support_point(rv: Any, size: Any, eta: Any, *_params: Any) -> TensorVariable:
        return pt.full(size, eta)

    def logp(value: Any, eta: Any, shift: Any, delta2: Any, weights: Any, kappa: Any, tau: Any) -> Any:
        one = pt.log(tau * (1 - tau) * delta2) - delta2 * _check_loss(value - eta - shift, tau)
        return CheckParameterValue("delta2 > 0, weights > 0")(kappa * weights * one, (delta2 > 0) & (weights > 0).all())


class MixingRV(_Law):
    name, extended_signature = "mixing", "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GIG", "\\operatorname{GIG}")

    @staticmethod
    def draw(rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        """As `kernels.mixture.draw_w` does."""
        residual, precision, tau = params
        rng, z = normal.make_node(rng, size, np.float64(0), np.float64(1)).outputs
        rng, u = uniform.make_node(rng, size, np.float64(0), np.float64(1)).outputs
        m, t = tau * (1 - tau) * pt.abs(residual), tau * (1 - tau) * z**2 / precision
        root = m + t + pt.sqrt(t * (t + 2 * m))
        return rng, pt.where(u * (root + m) <= root, root, m * (m / root))


class Mixing(Continuous):
    """w given the residual, where `precision` is κuδ²: the paper's step 6."""

    rv_type, rv_op = MixingRV, MixingRV.rv_op

    @classmethod
    def dist(cls, *params: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        return super().dist(list(params), **kwargs)

    def support_point(rv: Any, size: Any, _residual: Any, precision: Any, _tau: Any) -> TensorVariable:
        return pt.full(size, 1 / precision)

    def logp(value: Any, residual: Any, precision: Any, tau: Any) -> Any:
        """Exponential(w) · Normal(residual | w) / AsymmetricLaplace(residual), with the square completed."""
        v = tau * (1 - tau)
        inside = 0.5 * pt.log(precision / (4 * np.pi * v * value))
        return pt.where(value > 0, inside - precision * (value - v * pt.abs(residual)) ** 2 / (4 * v * value), -np.inf)
