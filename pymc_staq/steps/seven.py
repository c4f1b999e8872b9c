"""The paper's seven steps, each an exact draw from a full conditional."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.random import Generator
from pytensor.tensor import TensorVariable

from pymc_staq.kernels import gaussian, gram, hierarchy, mixture
from pymc_staq.model.conjugacy import Conjugacy
from pymc_staq.steps.closed_form import ClosedFormStep, Move, variables_of
from pymc_staq.steps.system import System


class _Conditional(ClosedFormStep):
    @staticmethod
    def _draw(rng: Generator, system: System) -> None:
        raise NotImplementedError

    @classmethod
    def _plan(cls, model: pm.Model, conjugacy: Conjugacy, variables: set[TensorVariable], options: Any) -> list[Move]:
        drawn = variables.intersection(variables_of(model, cls._roles))
        return [Move(own, drawn, cls._draw) for own in cls._systems(model, conjugacy, drawn, options)]

    @staticmethod
    def _systems(model: pm.Model, conjugacy: Conjugacy, drawn: set[TensorVariable], options: Any) -> list[System]:
        owners = {conjugacy.owners[variable] for variable in drawn}
        return [System(model, [own], []) for own in conjugacy.predictors if own in owners] + [
            System(model, conjugacy.added_to(own), [own], set(own.variables.values()), options)
            for own in conjugacy.responses
            if own in owners
        ]


class GaussianBlock(_Conditional):
    """Step 1: β ~ Normal(P⁻¹ XᵀW(y − ξw), P⁻¹) with P = XᵀWX + I/ζ², for all parts and the shadow at once."""

    name, _roles = "staq_gaussian_block", ("beta", "shadow")

    @staticmethod
    def _systems(model: pm.Model, conjugacy: Conjugacy, drawn: set[TensorVariable], options: Any) -> list[System]:
        owners = {conjugacy.owners[variable] for variable in drawn}
        return [
            System(model, [own for own in predictors if own in owners], responses, drawn, options)
            for predictors, responses in conjugacy.joined()
            if owners.intersection([*predictors, *responses])
        ]

    @staticmethod
    def _draw(rng: Generator, system: System) -> None:
        rows, state = system.rows[0], system.state
        if len(system.rows) > 1:
            # The kernel knows one level and one δ². At 1/2 and 1, where ξ = 0 and σ² = 8, these rows have the same W.
            v = system.tau * (1 - system.tau)
            y, power = system.y - (1 - 2 * system.tau) / v * state.w, 4 * v * system.precision()
            rows, state = rows._replace(y=y, power=power, tau=0.5), state._replace(delta2=np.ones(1))
        gram.normal_equations(system.layout, rows, state, system.work)
        gaussian.factorise(system.layout, system.priors, system.state, system.work)
        gaussian.draw_beta(rng, system.layout, system.state, system.work, 0.0)


class GIG(_Conditional):
    """Step 2: ζ² ∝ x^(p−1) exp(−(qx + c/x) / 2), with p = (1 − rank) / 2, q = 1 / (r(γ)ψ²) and c = βᵀβ."""

    name, _roles = "staq_gig", ("zeta2",)

    @staticmethod
    def _draw(rng: Generator, system: System) -> None:
        hierarchy.draw_zeta2(rng, system.layout, system.priors, system.state, 0, len(system.state.zeta2))


class Bernoulli(_Conditional):
    """Step 3: γ has log odds logit ω + (log r) / 2 + ζ²(1/r − 1) / (2ψ²)."""

    name, _roles = "staq_bernoulli", ("gamma",)

    @staticmethod
    def _draw(rng: Generator, system: System) -> None:
        hierarchy.draw_gamma(rng, system.priors, system.state, 0, len(system.state.zeta2))


class InverseGamma(_Conditional):
    """Step 4: ψ² ~ InverseGamma(a + 1/2, b + ζ² / (2r(γ)))."""

    name, _roles = "staq_inverse_gamma", ("psi2",)

    @staticmethod
    def _draw(rng: Generator, system: System) -> None:
        hierarchy.draw_psi2(rng, system.priors, system.state, 0, len(system.state.zeta2))


class Beta(_Conditional):
    """Step 5: ω ~ Beta(a0 + γ, b0 + 1 − γ)."""

    name, _roles = "staq_beta", ("omega",)

    @staticmethod
    def _draw(rng: Generator, system: System) -> None:
        hierarchy.draw_omega(rng, system.priors, system.state, 0, len(system.state.zeta2))


class InverseGaussian(_Conditional):
    """Step 6: 1/w ~ InverseGaussian(mean √(ξ² + 2σ²) / |y − η|, shape κuδ²(ξ² + 2σ²) / σ²)."""

    name, _roles = "staq_inverse_gaussian", ("w",)

    @staticmethod
    def _draw(rng: Generator, system: System) -> None:
        system.draw_w(rng, system.residual())


class Gamma(_Conditional):
    """Step 7: δ² ~ Gamma(a + n/2 + κΣu, rate b + Σ κu [(y − η − ξw)² / (2σ²w) + w])."""

    name, _roles = "staq_gamma", ("delta2",)

    @staticmethod
    def _draw(rng: Generator, system: System) -> None:
        system.state.delta2[0] = mixture.draw_delta2(rng, system.rows[0], system.residual(), system.state.w)


SEVEN = (GaussianBlock, GIG, Bernoulli, InverseGamma, Beta, InverseGaussian, Gamma)


def gibbs(model: pm.Model | None = None) -> list[ClosedFormStep]:
    """The paper's seven steps, in its order, for ``pm.sample(step=...)``.

    Parameters
    ----------
    model : pm.Model, optional
        By default, the current model. If it has no parts to select, steps 2 to 5 are left out.
    """
    model = pm.modelcontext(model).root
    if not variables_of(model, ("beta", "w")):
        raise ValueError("gibbs needs a model with a predictor or an ALDMixture, declared without marginal=True")
    return [step(variables, model=model) for step in SEVEN if (variables := variables_of(model, step._roles))]
