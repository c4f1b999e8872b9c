"""The options of `fit` as one record, which is checked once and then read by every stage.

To add an option, give `Options` a field and a check, and put the same name in the signatures that users see:
`fit` and `build_model` in fitting/api.py, the regressor's constructor, and the command line's flags.
"""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from pymc_staq.problem.design_priors import PriorArgument
from pymc_staq.problem.ties import wanted
from pymc_staq.support import checks
from pymc_staq.support.messages import listed
from pymc_staq.support.spelling import assigned, spelled

SAMPLERS = ("collapsed", "gibbs", "nuts")
TUNING_DRAWS = {"collapsed": 100, "gibbs": 1000, "nuts": 1000}
"""Each sampler's default. The collapsed sweep needs fewer, since it starts from the pilot's run."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """Everything besides the formula and the table that decides a fit's draws. `fit` documents each field.

    Making the record checks every value, and fills in the defaults that depend on the preset or the sampler.
    Where the work runs (`cores`, `executor`) changes no draw, and is not here.
    """

    # The rows.
    weights: str | None = None
    sampling_weights: str | None = None
    time: str | None = None
    cluster: str | None = None
    ties: str | None = None
    missing: str = "drop"

    # The model.
    preset: str | None = None
    prior: PriorArgument = None
    neighbours: Mapping[str, Any] | None = None
    precision_prior: tuple[float, float] = (0.001, 0.001)
    learning_rate: float | str | None = None
    borrow: bool | None = None
    relative_to: float | None = None
    noise_scale: str | None = None

    # The sampling.
    quantiles: Any = 0.5
    sampler: str = "collapsed"
    draws: int = 1000
    tune: Any = None
    chains: int = 4
    sweeps: int | None = None
    random_seed: Any = None
    entropy: int = field(init=False)
    """The one number, drawn from `random_seed`, from which every chain's stream is derived."""

    def __post_init__(self) -> None:
        self._check_sampling()
        self._check_model()
        self._check_rows()

    @classmethod
    def names(cls) -> list[str]:
        """The options, as users spell them."""
        return [option.name for option in fields(cls) if option.init]

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a public function's `arguments`."""
        return cls(**{name: arguments[name] for name in cls.names() if name in arguments})

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_sampling(self) -> None:
        if self.sampler not in SAMPLERS:
            raise ValueError(f"{spelled('sampler')} must be one of {listed(SAMPLERS)}, not {self.sampler!r}")
        if self.sweeps is not None and self.sampler != "collapsed":
            raise ValueError(
                f"{spelled('sweeps')} belongs to the collapsed sampler; with {assigned('sampler', self.sampler)}, "
                f"raise {spelled('draws')} instead"
            )
        self._set("entropy", _entropy(self.random_seed))
        self._set("quantiles", checks.levels(self.quantiles))
        self._set("draws", checks.count(self.draws, "draws"))
        self._set("chains", checks.count(self.chains, "chains"))
        if self.tune is None:
            self._set("tune", TUNING_DRAWS[self.sampler])
        self._set("tune", checks.count(self.tune, "tune", least=0))
        if self.sweeps is not None:
            self._set("sweeps", checks.count(self.sweeps, "sweeps"))

    def _check_model(self) -> None:
        self._set("learning_rate", checks.learning_rate(self.learning_rate, self.is_paper) or "auto")
        self._set("precision_prior", checks.precision_prior(self.precision_prior))
        if not isinstance(self.borrow, bool | np.bool_ | None):
            raise ValueError(f"{spelled('borrow')} must be True or False, not {self.borrow!r}")
        if self.borrow is None:
            self._set("borrow", not self.is_paper)
        if self.relative_to is not None:
            self._set("relative_to", checks.level(self.relative_to, "relative_to"))
        self._set("noise_scale", _noise_scale(self.noise_scale, self.is_paper))
        if not isinstance(self.neighbours, Mapping | None):
            raise ValueError(
                f"{spelled('neighbours')} must be a dict from each mrf column's name to its table of pairs"
            )

    def _check_rows(self) -> None:
        checks.column_names(
            weights=self.weights, sampling_weights=self.sampling_weights, time=self.time, cluster=self.cluster
        )
        self._set("ties", "auto" if wanted(self.ties, self.is_paper) else "keep")
        if not isinstance(self.missing, str) or self.missing not in ("drop", "indicator"):
            raise ValueError(f"{spelled('missing')} must be 'drop' or 'indicator', not {self.missing!r}")

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs neither the priors nor the graphs, which its problem holds, and which may not pickle."""
        return self.__dict__ | {"prior": None, "neighbours": None}

    @property
    def is_paper(self) -> bool:
        return checks.is_paper(self.preset)

    @property
    def keeps_missing(self) -> bool:
        """Whether rows that lack a selected term's column are kept."""
        return self.missing == "indicator"

    @property
    def given_learning_rate(self) -> float | None:
        """κ, or None if the pilot is to estimate it."""
        return self.learning_rate if isinstance(self.learning_rate, float) else None

    @property
    def noise_terms(self) -> str | None:
        """The right-hand side that the user wrote for the noise scale, if any."""
        return None if self.noise_scale in ("auto", "constant") else self.noise_scale

    @property
    def named_columns(self) -> list[str]:
        """The columns that options name, which the fit reads besides the formula's."""
        names = [self.weights, self.sampling_weights, self.time, self.cluster]
        return [name for name in names if name is not None]

    def generator(self, tau: float, chain: int, stream: int) -> np.random.Generator:
        """A stream of its own for each level and chain, so that no draw depends on where or when it ran."""
        return np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(level_key(tau), chain, stream)))


def level_key(tau: float) -> int:
    """A level, which has at most 10 decimals, as a whole number for a seed."""
    return round(tau * 1e10)


def _noise_scale(value: Any, is_paper: bool) -> str:
    if value is None:
        return "constant" if is_paper else "auto"
    if not isinstance(value, str) or not value.strip():
        raise ValueError(
            f'{spelled("noise_scale")} must be "auto", "constant", or a right-hand side such as '
            f'"s(traffic) + C(site)", not {reprlib.repr(value)}; ALDMixture takes a number for each row'
        )
    return value


def _entropy(random_seed: Any) -> int:
    try:
        return int(np.random.default_rng(random_seed).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(
            f"{spelled('random_seed')} must be a whole number from 0, or a Generator, not {random_seed!r}"
        ) from None
