"""The pilot's result for one quantile level. A saved fit keeps it.

The sandwich correction is a random effect Uz, added to the coefficients β, that widens the posterior where rows are
dependent or their noise is uneven. A prior is *borrowed* if another level's fit has widened or centred it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pymc_staq.chains.target import Target
from pymc_staq.kernels.records import Priors
from pymc_staq.noise.correlation import Correlation
from pymc_staq.noise.scale import NoiseScale
from pymc_staq.problem.packed import Packed
from pymc_staq.problem.problem import Problem


@dataclass(frozen=True)
class Dependence:
    """What `Fit.dependence` reports: correlations of residuals' signs, NaN for a kind of pair that the data lack."""

    effective_rows: float
    lag_one: float
    same_time_or_cluster: float
    between_clusters: float
    step: float
    last_lag: int  # The last with any correlation, counted in `step`s of time.
    directions: int  # The number of U's columns.

    @classmethod
    def of(cls, estimated: Correlation, weights: np.ndarray, directions: int) -> "Dependence":
        """Summarise a correlation. The effective rows are as many independent ones as fix an intercept equally well."""
        rows = weights.sum()
        added_variance = estimated.added_variance(np.arange(len(weights)), weights)
        by_lag = np.append(estimated.within.correlation, np.nan)  # Without times there is no lag 1.
        return cls(
            effective_rows=float(rows**2 / (rows + added_variance)),
            lag_one=float(by_lag[1]),
            same_time_or_cluster=float(by_lag[0]),
            between_clusters=np.nan if estimated.between is None else float(estimated.between.correlation[0]),
            step=estimated.step,
            last_lag=estimated.last_lag,
            directions=directions,
        )


@dataclass(frozen=True, eq=False)
class Borrowed:
    """A level's prior, as another level's fit has changed it.

    A part's covariance ζ²I becomes ζ²S². The level samples coefficients b that keep the covariance ζ²I, and the
    design's are β = S·b. Multiplying by S is called *stretching*.
    """

    priors: Priors
    rooted_parts: tuple[int, ...] = ()
    roots: tuple[np.ndarray, ...] = ()
    """S within each part whose position is in `rooted_parts`: a symmetric matrix. Elsewhere S is the identity."""
    inherited: np.ndarray | None = None
    """Where parts are centred on a reference level's fit: draws of its error that carries over, as the design's β."""
    inherited_variance: np.ndarray | None = None
    """The reference's mean prior variance ζ² of each such part, and zero for the others."""
    inherited_inclusion: np.ndarray | None = None
    """The median's inclusion probabilities of the group effects that are centred on it, and zero for other parts."""

    def _times(self, problem: Problem, b: np.ndarray, matrices: Iterable[np.ndarray]) -> np.ndarray:
        """`b`, with the coefficients of each of `rooted_parts` multiplied by that part's entry of `matrices`."""
        result = b.copy()
        parts = problem.design.parts
        for index, matrix in zip(self.rooted_parts, matrices, strict=True):
            columns = parts[index].columns
            result[..., columns] = b[..., columns] @ matrix
        return result

    def stretched(self, problem: Problem, b: np.ndarray) -> np.ndarray:
        """S·b along the last axis: this level's coefficients as the design's."""
        return self._times(problem, b, self.roots)

    def unstretched(self, problem: Problem, beta: np.ndarray) -> np.ndarray:
        """S⁻¹·β along the last axis: the design's coefficients as this level's."""
        return self._times(problem, beta, map(np.linalg.inv, self.roots))

    def stretches(self, problem: Problem) -> dict[int, np.ndarray]:
        """S for each term that it changes, by the term's position."""
        parts = problem.design.parts
        matrices: dict[int, np.ndarray] = {}
        for index, root in zip(self.rooted_parts, self.roots, strict=True):
            term, local = parts[index].term, parts[index].local  # `local` is the part's slice within its term.
            matrices.setdefault(problem.design.terms.index(term), np.eye(term.size))[local, local] = root
        return matrices

    def applied(self, problem: Problem) -> Problem:
        """The problem in this level's coefficients, and with its priors."""
        terms = list(problem.design.terms)
        for index, matrix in self.stretches(problem).items():
            terms[index] = replace(terms[index], transform=terms[index].transform @ matrix)
        return replace(problem, design=replace(problem.design, terms=tuple(terms)), priors=self.priors)

    def suits(self, problem: Problem) -> bool:
        """Whether the arrays have that problem's shapes."""
        size = problem.design.size
        by_part = (self.inherited_variance, self.inherited_inclusion)
        part_shapes = {index: (placed.part.size,) * 2 for index, placed in enumerate(problem.design.parts)}
        return (
            [root.shape for root in self.roots] == [part_shapes.get(index) for index in self.rooted_parts]
            and all(a.shape == b.shape for a, b in zip(self.priors, problem.priors, strict=True))
            and (self.inherited is None or self.inherited.shape[1:] == (size,))
            and all(values is None or values.shape == problem.priors.a.shape for values in by_part)  # `a` is by part.
        )


@dataclass(frozen=True, eq=False)
class PilotResult:
    """What one level's posterior depends on, besides the problem."""

    learning_rate: float  # κ, the power to which the likelihood is raised.
    loadings: np.ndarray | None = None
    """U of the sandwich correction: the likelihood uses β + Uz, with z (the variable ``shadow``) standard normal."""
    dependence: Dependence | None = None
    borrowed: Borrowed | None = None
    linearised: np.ndarray | None = None
    """Row × variable: the derivatives of a user's own PyMC terms. They are the design of U's rows beyond β's."""
    scale: NoiseScale | None = None
    """The noise scale, which all of a fit's levels share. None if it is constant."""

    @property
    def scale_values(self) -> np.ndarray | None:
        """What the likelihood divides each row's precision by, or None if the noise scale is constant."""
        return None if self.scale is None else self.scale.in_likelihood

    def suits(self, problem: Problem) -> bool:
        """Whether the arrays have that problem's shapes. The kernels check no bounds."""
        size = problem.design.size
        if self.loadings is not None and not (self.loadings.ndim == 2 and len(self.loadings) >= size):
            return False
        # U's rows beyond β's are for the user's own terms. Without U, no `linearised` is valid, and -1 matches none.
        own_columns = -1 if self.loadings is None else len(self.loadings) - size
        if self.linearised is not None and self.linearised.shape != (len(problem.y), own_columns):
            return False
        if self.scale is not None and not self.scale.suits(len(problem.y)):
            return False
        return self.borrowed is None or self.borrowed.suits(problem)

    def problem(self, problem: Problem) -> Problem:
        """The problem as this level's model declares it."""
        return problem if self.borrowed is None else self.borrowed.applied(problem)

    def packed(self, problem: Problem) -> Packed:
        """`self.problem(problem)`'s design for the kernels, without U. All levels share its arrays of rows."""
        return problem.packed if self.borrowed is None else problem.packed.reshaped(self.borrowed.stretches(problem))

    def target(self, problem: Problem, tau: float, precision_prior: tuple[float, float]) -> Target:
        """This level's posterior, for the chains. `precision_prior` is a gamma's shape, and rate in `problem.unit`s."""
        packed = self.packed(problem)
        if self.loadings is not None:
            packed = packed.with_sandwich(self.loadings)
        priors = problem.priors if self.borrowed is None else self.borrowed.priors
        shape, rate = precision_prior
        power = self.learning_rate * problem.weights
        return Target.of(packed, priors, problem.y, power, tau, (shape, rate * problem.unit), self.scale_values)
