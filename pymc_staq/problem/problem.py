"""What all of a fit's levels and chains share: the rows, the design and the priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_staq.kernels.records import Priors
from pymc_staq.problem.design_priors import elicited, supports
from pymc_staq.problem.packed import Packed
from pymc_staq.problem.packing import pack
from pymc_staq.problem.prior import NBPSS
from pymc_staq.problem.structure import Structure
from pymc_staq.problem.ties import Ties
from pymc_staq.terms.base import Term
from pymc_staq.terms.covariates import Values
from pymc_staq.terms.design import Design

_RESERVED = frozenset(
    "beta beta_standardised zeta2 gamma psi2 omega delta2 w tempering coefficient part row chain draw sample tau "  # noqa: SIM905
    "zeta2_log__ psi2_log__ omega_logodds__ delta2_log__ w_log__ __sample__ . shadow direction".split()
)
"""The names that the model's own variables and dimensions have, and that a response cannot take."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What all of a fit's quantiles and chains share."""

    formula: str
    response: str
    frame: pd.DataFrame
    """The formula's columns, on the rows that are used."""
    y: np.ndarray
    weights: np.ndarray
    """u, each row's frequency."""
    design: Design
    priors: Priors
    spread: float
    """The response's robust spread, IQR / 1.349."""
    unit: float
    """The size of one unit of c and of the precision prior's rate: `spread`, or 1 under the paper's preset."""
    ties: Ties | None = None
    """Set if `y` is the response with its ties jittered."""
    nbpss: tuple[NBPSS, ...] = ()
    """What each part's `priors` were elicited from."""
    time: str | None = None
    cluster: str | None = None
    """The columns of `frame` that say which rows may depend on each other."""
    surveyed: bool = False
    """Whether `weights` are sampling weights, scaled to sum to the effective number of rows."""
    weights_column: str | None = None
    """The column that `weights` came from, if that is known. Averages over new rows look for it."""
    dropped_rows: int | None = None
    """How many of the table's rows had a missing value or a weight of zero, if that is known."""
    noise_design: Design | None = None
    """The terms that the user wrote for the noise scale, if any."""
    has_given_unit: bool = False
    """Whether `unit` is the user's, and so belongs to the predictor's scale and not to the response's."""

    @property
    def observed(self) -> str:
        """The response's name as a variable: NetCDF allows no '/', and the model's own names are taken."""
        name = self.response.replace("/", "_").replace(":", "_")
        return f"{name}_observed" if name in _RESERVED else name

    @property
    def design_of_scale(self) -> Design:
        """The terms that the noise scale may vary with."""
        return self.noise_design or self.design

    @property
    def weight_of_one_observation(self) -> np.ndarray:
        """The weight that leaves with an observation: all of a survey weight, but only one of a frequency's repeats."""
        return self.weights if self.surveyed else np.minimum(self.weights, 1)

    @cached_property
    def structure(self) -> Structure:
        """Each row's time and cluster."""
        return structure_of(self.frame, self.time, self.cluster)

    @cached_property
    def support(self) -> dict[int, Values]:
        """For each term, the covariates' values over which its prior is elicited."""
        return supports(self.design, self.frame)

    @cached_property
    def packed(self) -> Packed:
        """The design as the kernels read it."""
        return pack((term, self.frame) for term in self.design.terms)

    def with_terms(self, changed: Mapping[int, Term]) -> "Problem":
        """The problem with other terms at some positions. They have the same parts, whose priors are elicited again."""
        design = Design(tuple(changed.get(index, term) for index, term in enumerate(self.design.terms)))
        parts = [index for index, placed in enumerate(design.parts) if placed.term in changed.values()]
        # Only the always-in coefficients, which come first, have a prior mean and precision.
        always_in = design.terms[0].size
        mean = np.pad(self.priors.mean[:always_in], (0, design.size - always_in))
        precision = np.pad(self.priors.precision[:always_in], (0, design.size - always_in))
        problem = replace(self, design=design, priors=self.priors._replace(mean=mean, precision=precision))
        return replace(problem, priors=problem.elicited_again(parts, self.support))

    def elicited_again(self, parts: Sequence[int], support: Mapping[int, Values]) -> Priors:
        """The priors with b and r of some `parts` elicited for the present design, over the points `support`."""
        b = self.priors.b.copy()
        r = self.priors.r.copy()
        b[parts], r[parts] = elicited(self.design, support, self.nbpss, self.unit, parts)
        return self.priors._replace(b=b, r=r)

    def release_packed(self) -> None:
        """Free the largest arrays. They are built again if a model needs them."""
        self.__dict__.pop("packed", None)


def joined_priors(problems: Sequence[Problem]) -> Priors:
    """The priors of several predictors, in the order of their joined coefficients and parts."""
    by_field = zip(*(problem.priors for problem in problems), strict=True)
    return Priors(*(np.concatenate(arrays) for arrays in by_field))


def structure_of(frame: pd.DataFrame, time: str | None, cluster: str | None) -> Structure:
    """Check and read the columns of times and clusters that have these names."""
    times = None if time is None else frame[time]
    clusters = None if cluster is None else frame[cluster]
    return Structure.of(times, clusters)
