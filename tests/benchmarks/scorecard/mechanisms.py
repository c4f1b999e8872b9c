"""How to take each mechanism out, so that the scorecard can say what it buys."""

import pkgutil


def _without_sizes(of_scores, _of_sizes, tau):
    from pymc_staq.noise.copula import exceedance_covariance

    return exceedance_covariance(of_scores, min(tau, 1 - tau)) / (tau * (1 - tau))


MECHANISMS = {
    "crowding": {"pilot.rounds.CROWDED": float("inf")},
    "median-shapes": {"pilot.borrowing.EMPHASIS": 0.0},
    "scale-emphasis": {"pilot.borrowing.SCALE_EMPHASIS": 0.0},
    "scale-doubt": {"pilot.borrowing.SCALE_DOUBT": 0.0},
    "harmless-power": {"pilot.scale.HARMLESS_RISE": float("inf")},
    "clipped-scale": {"pilot.scale.CLIPPED_SHARE": 0.0},
    "fewest-rows": {"pilot.scale.FEWEST_ROWS": 0},
    "clear-scale": {"pilot.scale.CLEARLY_SELECTED": 0.5},
    "third-round": {"pilot.rounds.SHORT_RUNS_FOR_DEPENDENCE": 1},
    "sizes": {"noise.copula.sign_correlation": _without_sizes},
    "cycles": {"noise.whittle.FEWEST_CYCLES": float("inf")},
    "knots": {"pilot.stage.MOST_ROUNDS_OF_KNOTS": 0},
    "feature-prior": {"terms.features.FEATURE_HEIGHT": 0.0},
    "group-centring": {"pilot.centring.lasting_groups": lambda *_: []},
    "slow-response": {"results.forecasts.slow_response.LEAST_EXPLAINED": 1.0},
    "spells": {"results.forecasts.spells._earns_its_place": lambda *_: False},
    "spells-criterion": {"results.forecasts.spells._earns_its_place": lambda *_: True},
    "unseen-spells": {"results.forecasts.spells.CHANCE_EXCESS": float("inf")},
    "straight-tails": {"results.forecasts.forecast.STRAIGHT_SDS": -1e9},
    "typical-slopes": {"results.laws.raw_scores._reliance": lambda departure, _errors: departure > 0},
    "faint": {"noise.whittle.FAINT_VARIANCE": -1.0},
}
"""For each mechanism, the names within the package that are replaced, and their replacements."""


def take_out(mechanism):
    for path, replacement in MECHANISMS[mechanism].items():
        owner, _, name = f"pymc_staq.{path}".rpartition(".")
        owner = pkgutil.resolve_name(owner)
        getattr(owner, name)  # A name that has gone must not be made anew.
        setattr(owner, name, replacement)
