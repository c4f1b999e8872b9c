"""Random data sets with known quantiles, each with the formula that a careful user would write.

A seed decides everything. Its place in `MIX` gives the kind of data. The rows, the level, the covariates, the effects
and the noise's law are drawn apart from the kind, and so are crossed with it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import signal, special, stats

MIX = (
    *["smooth"] * 5,
    *["strong", "step", "peak", "products", "counts", "zeros", "wild values"],
    *["uneven"] * 3,
    *["groups", "small groups", "slopes", "series", "series", "repeats", "panel", "many", "crowded"],
)
"""The battery's mix. Figures are comparable only while it stays as it is."""
LEVELS = (0.05, 0.1, 0.25, 0.5, 0.5, 0.75, 0.9, 0.9, 0.95, 0.97)
LAWS = {"normal": stats.norm(), "t(4)": stats.t(4), "gamma": stats.gamma(2), "lognormal": stats.lognorm(0.5)}
HELD_OUT = 300


@dataclass
class Case:
    """A data set. Its last `HELD_OUT` rows are not fitted."""

    kind: str
    about: str
    table: pd.DataFrame
    formula: str
    tau: float
    quantile: Callable
    """From a level, or one for each row, to all rows' true quantiles. They are on the scale of the left side."""
    noise_sd: np.ndarray
    options: dict = field(default_factory=dict)
    real: tuple = ()
    idle: tuple = ()
    """The terms that move every level, and those that move none."""

    @property
    def rows(self):
        return len(self.table) - HELD_OUT


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def autoregression(rng, autocorrelation, n):
    """Draw a stationary AR(1) series of variance 1."""
    shocks = rng.normal(size=n)
    shocks[1:] *= np.sqrt(1 - autocorrelation**2)
    return signal.lfilter([1], [1, -autocorrelation], shocks)


def standardised(law):
    """Return the quantile function of a law that is moved to a median of 0, and scaled to a variance of 1."""
    return lambda level: (law.ppf(level) - law.median()) / law.std()


def smooth_curve(rng, u):
    """Draw a line, a wave, a bend or a plateau over `u` in [0, 1], with a standard deviation of 1."""
    centre = rng.uniform(0.3, 0.7)
    curves = [
        u,
        np.sin(2 * np.pi * (rng.uniform(0.7, 2) * u + rng.uniform())),
        np.logaddexp(0, 15 * (u - centre)),
        special.expit(12 * (u - centre)),
    ]
    curve = curves[rng.integers(len(curves))]
    return rng.choice([-1, 1]) * (curve - curve.mean()) / curve.std()


def covariate(rng, score, may_be_coarse):
    """Turn normal scores into an even, normal, skewed or few-valued column. Also return it on a scale from 0 to 1."""
    u = special.ndtr(score)
    style = rng.choice(["even", "even", "normal", "skewed", "few" if may_be_coarse else "even"])
    if style == "few":
        values = int(rng.integers(3, 13))
        x = np.floor(u * values)
        return x, x / (values - 1)
    if style == "even":
        return u, u
    return (score if style == "normal" else np.exp(0.8 * score)), np.clip(score / 6 + 0.5, 0, 1)


class _Draft:
    """An ordinary data set of smooth effects and even noise, which each kind then changes."""

    def __init__(self, kind, rng):
        self.kind = kind
        self.rng = rng
        self.tau = float(rng.choice(LEVELS))
        self.columns = {}
        self.terms = []
        self.options = {}
        self.left = "y"
        self.scale = 1.0
        self.law = str(rng.choice(["normal", "normal", *LAWS]))
        self._choose_rows()
        self._draw_effects()
        self.noise_scores = self._scores(rng.uniform(0.5, 0.9))

    def _choose_rows(self):
        rng = self.rng
        fewest = max(100, 10 / min(self.tau, 1 - self.tau))
        bounds = {"many": (500, 1500), "crowded": (100, 250), "step": (300, 5000), "peak": (300, 5000)}
        rows = round(log_uniform(rng, *bounds.get(self.kind, (fewest, 5000))))
        self.size = None
        if self.kind in ("groups", "small groups", "slopes"):
            self.size = int(rng.integers(3, 7) if self.kind == "small groups" else rng.integers(8, 31))
            rows = self.size * round(log_uniform(rng, max(5, fewest / self.size), 200))
        elif self.kind in ("series", "repeats", "panel"):
            self.size = 1 if self.kind == "series" else int(rng.integers(3, 9))
            rows = self.size * round(log_uniform(rng, 600 if self.kind == "series" else 200, 4000 / self.size))
        self.rows = rows
        self.n = rows + HELD_OUT

    def _scores(self, autocorrelation):
        """Draw normal scores, which depend on each other if the kind has times."""
        rng = self.rng
        if self.kind not in ("series", "repeats", "panel"):
            return rng.normal(size=self.n)
        time, site = np.divmod(np.arange(self.n), self.size)
        shared = autoregression(rng, autocorrelation, time[-1] + 1)[time]
        if self.kind == "series":
            return shared
        own = 0 if self.kind == "repeats" else autocorrelation
        by_site = np.array([autoregression(rng, own, time[-1] + 1) for _ in range(self.size)])
        return (shared + by_site[site, time]) / np.sqrt(2)

    def _draw_effects(self):
        rng = self.rng
        count = int(rng.integers(2, 9))
        if self.kind in ("many", "crowded"):
            count = round(log_uniform(rng, 12, 60 if self.kind == "many" else 30))
        correlation = rng.choice([0, 0, 0.3, 0.6])
        common = self._scores(0.8)
        active = int(rng.integers(1, min(count, 5) + 1))
        self.median = np.zeros(self.n)
        self.unit = []
        for j in range(count):
            own = self._scores(rng.uniform(0.3, 0.95))
            score = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
            x, u = covariate(rng, score, may_be_coarse=j > 1)
            self.columns[f"x{j}"] = x
            self.unit.append(u)
            self.terms.append(f"x{j}" if self.kind == "crowded" else f"s(x{j})")
            if j < active:
                size = log_uniform(rng, 10, 50) if self.kind == "strong" and j == 0 else log_uniform(rng, 0.1, 3)
                self.median += size * ((x - x.mean()) / x.std() if self.kind == "crowded" else smooth_curve(rng, u))
        self.real = [f"x{j}" for j in range(active)]
        self.idle = [f"x{j}" for j in range(active, count)]

    def uses(self, column):
        """Count a column as neither idle nor sure to move every level."""
        self.idle = [name for name in self.idle if name != column]

    def add_groups(self):
        groups = self.rows // self.size
        self.columns["g"] = codes = np.arange(self.n) % groups
        self.median += log_uniform(self.rng, 0.5, 2.5) * self.rng.normal(size=groups)[codes]
        self.terms.append("re(g)")
        return codes

    def case(self, quantile=None, noise_sd=None):
        noise = standardised(LAWS[self.law])
        quantile = quantile or (lambda level: self.median + self.scale * noise(level))
        y = quantile(special.ndtr(self.noise_scores))
        table = pd.DataFrame(self.columns).assign(y=np.exp(y) if self.left == "log(y)" else y)
        selects = self.kind != "crowded"
        return Case(
            kind=self.kind,
            about=f"{self.rows} rows, {len(self.unit)} covariates, {self.law}",
            table=table,
            formula=f"{self.left} ~ {' + '.join(self.terms)}",
            tau=self.tau,
            quantile=quantile,
            noise_sd=np.broadcast_to(self.scale if noise_sd is None else noise_sd, self.n),
            options=self.options,
            real=tuple(self.real) if selects else (),
            idle=tuple(self.idle) if selects else (),
        )


def _sharp(draft):
    rng = draft.rng
    rank = stats.rankdata(draft.columns["x0"]) / draft.n
    centre = rng.uniform(0.2, 0.8)
    height = rng.choice([-1, 1]) * log_uniform(rng, 2, 20)
    if draft.kind == "step":
        draft.median += height * (rank > centre)
    else:
        draft.median += height * np.exp(-(((rank - centre) / rng.uniform(0.01, 0.04)) ** 2) / 2)
    return draft.case()


def _products(draft):
    """All effects multiply, which a logarithm undoes; or two do, which takes a surface."""
    if draft.rng.uniform() < 0.5:
        draft.left = "log(y)"
        draft.scale = 0.3
        draft.median *= 0.3
        return draft.case()
    first, second = ((u - u.mean()) / u.std() for u in draft.unit[:2])
    draft.median += log_uniform(draft.rng, 0.3, 2) * first * second
    draft.terms.append("te(x0, x1)")
    draft.uses("x1")
    return draft.case()


def _counts(draft):
    least = log_uniform(draft.rng, 1, 20)
    law = stats.poisson(least + np.sqrt(least) * (draft.median - draft.median.min()))
    draft.law = "normal"
    return draft.case(law.ppf, law.std())


def _zeros(draft):
    """From 10% to 60% of the readings lie under a limit, and are recorded as zero."""
    noise = standardised(LAWS[draft.law])
    limit = np.quantile(draft.median + noise(special.ndtr(draft.noise_scores)), draft.rng.uniform(0.1, 0.6))
    draft.tau = max(draft.tau, 1 - draft.tau)
    return draft.case(lambda level: np.maximum(draft.median + noise(level) - limit, 0))


def _wild_values(draft):
    case = draft.case()
    rows = draft.rng.choice(draft.rows, min(1 + draft.rows // 300, 5), replace=False)
    case.table.loc[rows, "y"] += draft.rng.choice([-1, 1]) * log_uniform(draft.rng, 20, 1e4)
    return case


def _uneven(draft):
    rng = draft.rng
    u = draft.unit[1]
    fold = log_uniform(rng, 2, 20)
    with_median = (draft.median - draft.median.min()) / np.ptp(draft.median)
    burst = np.exp(-(((u - rng.uniform(0.35, 0.65)) / 0.1) ** 2))
    scales = [1 + (fold - 1) * u, fold**u, 1 + (fold - 1) * with_median, 1 + min(fold - 1, 6) * burst]
    scale = scales[rng.integers(len(scales))]
    draft.scale = scale / scale.mean()
    draft.uses("x1")
    return draft.case()


def _groups(draft):
    draft.add_groups()
    return draft.case()


def _slopes(draft):
    codes = draft.add_groups()
    x = draft.columns["x0"]
    slopes = log_uniform(draft.rng, 0.3, 1.5) * draft.rng.normal(size=codes.max() + 1)
    draft.median += slopes[codes] * (x - x.mean()) / x.std()
    draft.terms.append("te(x0, g)")
    return draft.case()


def _dependent(draft):
    draft.columns["t"], site = np.divmod(np.arange(draft.n), draft.size)
    draft.options["time"] = "t"
    if draft.kind == "panel":
        draft.columns["site"] = site
        draft.median += draft.rng.normal(size=draft.size)[site]
        draft.terms.append("re(site)")
        draft.options["cluster"] = "site"
    return draft.case()


_KINDS = {
    "step": _sharp,
    "peak": _sharp,
    "products": _products,
    "counts": _counts,
    "zeros": _zeros,
    "wild values": _wild_values,
    "uneven": _uneven,
    "groups": _groups,
    "small groups": _groups,
    "slopes": _slopes,
    "series": _dependent,
    "repeats": _dependent,
    "panel": _dependent,
}


def kind_of(seed):
    return MIX[seed % len(MIX)]


def random_case(seed):
    """Draw the battery's data set of this seed."""
    kind = kind_of(seed)
    return _KINDS.get(kind, _Draft.case)(_Draft(kind, np.random.default_rng([seed, 1])))
