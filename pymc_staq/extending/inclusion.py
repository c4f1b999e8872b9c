"""`inclusion`: the selection in a user's model, under any likelihood."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_staq.extending.from_model import inclusion_has_closed_form
from pymc_staq.internals import of_arviz
from pymc_staq.model.conjugacy import Conjugacy
from pymc_staq.model.containers import local_name
from pymc_staq.model.declared import Predictor
from pymc_staq.model.pitfalls import warn_of_default_unit
from pymc_staq.posterior.convergence import diagnose, stacked
from pymc_staq.problem.prior import slab_probability
from pymc_staq.support.messages import ModelWarning, listed, warn

_LARGEST_RHAT = 1.05
"""Looser than a fit's verdict, since a probability is read to one or two digits."""
_LARGEST_GAP = 0.1


def inclusion(model: pm.Model, idata: Any, *, name: str | None = None) -> pd.Series:
    """Each part's posterior probability of inclusion, for a `predictor` under any likelihood.

    It is the mean over the draws of P(γ = 1 | ζ²), as in `Fit.inclusion`. A warning says if the chains disagree.

    Parameters
    ----------
    model : pm.Model
        The model that was sampled.
    idata : InferenceData or DataTree
        What ``pm.sample`` returned.
    name : str, optional
        The name of one predictor, or "" for the one without a name. By default all are listed, which needs their terms
        to differ.

    Returns
    -------
    Series
        By ``(term, part)``, for the parts that are open to selection.
    """
    if not hasattr(model, "free_RVs"):
        raise ValueError(f"model must be a PyMC model, not {type(model).__name__}; a fit has its own inclusion()")
    model = model.root
    conjugacy = Conjugacy(model)
    posterior = of_arviz.groups(idata).get("posterior", ())
    keys = []
    chances = []
    for predictor in _chosen(conjugacy.predictors, name):
        warn_of_default_unit(model, predictor)
        selected = predictor.problem.priors.selected
        if selected.any():
            keys += [placed.key for placed in predictor.problem.design.parts if placed.part.selected]
            chances.append(_slab_chances(conjugacy, predictor, posterior)[..., selected])
    index = pd.MultiIndex.from_tuples(keys, names=["term", "part"])
    if index.has_duplicates:
        names = listed(map(_name_of, conjugacy.predictors))
        raise ValueError(f"several predictors have {index[index.duplicated()][0]}; choose one with name=: {names}")
    if not keys:
        return pd.Series([], index=index, dtype=float, name="inclusion")
    draws = np.concatenate(chances, axis=-1)
    _warn_if_chains_disagree(draws, keys)
    return pd.Series(draws.mean(axis=(0, 1)), index=index, name="inclusion")


def _name_of(predictor: Predictor) -> str:
    return local_name(str(predictor.variables["beta"].name)).removesuffix("beta").removesuffix("_")


def _chosen(predictors: list[Predictor], name: str | None) -> list[Predictor]:
    if not predictors:
        raise ValueError("the model has no predictor; if it was frozen or rebuilt, pass it as it was declared")
    chosen = [predictor for predictor in predictors if name in (None, _name_of(predictor))]
    if not chosen:
        raise ValueError(f"no predictor is named {name!r}; the model has {listed(map(_name_of, predictors))}")
    return chosen


def _slab_chances(conjugacy: Conjugacy, predictor: Predictor, posterior: Any) -> np.ndarray:
    """P(γ = 1 | ζ²) as chain × draw × part, or γ itself where something of the user's depends on the hierarchy."""
    has_closed_form = inclusion_has_closed_form(conjugacy, [predictor])
    variable = str(predictor.variables["zeta2" if has_closed_form else "gamma"].name)
    if variable not in posterior:
        raise ValueError(f"idata's posterior lacks {variable!r}; was it sampled from this model?")
    draws = stacked(posterior, [variable])
    priors = predictor.problem.priors
    if draws.shape[-1] != len(priors.a):
        raise ValueError("idata's parts do not match the model's; was it sampled from this model?")
    return slab_probability(draws, priors.a, priors.b, priors.r, priors.a0 / priors.b0) if has_closed_form else draws


def _warn_if_chains_disagree(chances: np.ndarray, keys: list[tuple[str, str]]) -> None:
    """R-hat goes by ranks, so a part counts only if the chains' means also differ by enough to matter."""
    rhat = diagnose(chances, [str(key) for key in keys])["r_hat"].to_numpy()
    gaps = np.ptp(chances.mean(axis=1), axis=0)
    doubtful = [
        key for key, value, gap in zip(keys, rhat, gaps, strict=True) if value > _LARGEST_RHAT and gap > _LARGEST_GAP
    ]
    if doubtful:
        warn(
            ModelWarning(
                f"the chains disagree on the inclusion of {listed(doubtful)}, by up to {gaps.max():.2f}; "
                "raise draws and tune, and target_accept if NUTS diverged"
            )
        )
