"""The steps on a model that has everything: own terms, two responses that share a predictor, a sandwich correction."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_staq as staq
from pymc_staq.internals import of_pymc
from pymc_staq.model.declared import declared_in
from pymc_staq.model.response import Observations, declare_response
from pymc_staq.pilot.result import PilotResult
from pymc_staq.steps.nuts import shear
from pymc_staq.steps.nuts.mass_matrix import MassMatrix
from pymc_staq.steps.nuts.step import ShearedNUTS
from pymc_staq.steps.system import conversions
from tests.steps.test_geweke import assert_unchanged, prior_draws

ROWS = 12
KAPPA = 0.5
LEVELS = {"a": 0.75, "b": 0.3}
WEIGHTS = np.tile([1.0, 2.0, 3.0], ROWS // 3)  # κΣu = n, so the mixture is a proper joint law.
PRIOR = staq.NBPSS(c=0.5, alpha=0.15, a=4, a0=2, b0=3)


def dense_design(problem):
    return np.hstack([term.dense_design(term.read(problem.frame)) for term in problem.design.terms])


class Example:
    """Its η is written out here in NumPy too, so that no test rests on the graph that the steps read."""

    def __init__(self, responses):
        rng = np.random.default_rng(0)
        data = pd.DataFrame({"y": rng.normal(size=ROWS), "x": rng.uniform(size=ROWS), "z": rng.normal(size=ROWS)})
        self.responses = responses
        self.data = data
        self.linearised = rng.normal(size=(ROWS, 1))
        self.loadings = 0.5 * rng.normal(size=(6, 2))
        with pm.Model() as self.model:
            curve = staq.predictor("y ~ s(x, k=5)", data, name="curve", prior=PRIOR)
            own_terms = pm.Normal("height", 0, 2) * pt.exp(-pm.LogNormal("rate", 0.5, 0.5) * data.x.to_numpy())
            own_terms += (self.model["rate"] * pm.Normal("wiggle", 0, 0.7, shape=2))[np.arange(ROWS) % 2]
            etas = {"a": (curve + own_terms, PilotResult(KAPPA, self.loadings, linearised=self.linearised))}
            if "b" in responses:
                line = staq.predictor("y ~ lin(z)", data, name="line", prior=PRIOR)
                etas["b"] = curve + line + self.model["height"], PilotResult(KAPPA)
            for name, (eta, pilot) in etas.items():
                observations = Observations(LEVELS[name], ROWS, pm.Data(f"{name}_data", data.y), WEIGHTS, (6, 1.5))
                declare_response(name, eta, observations, pilot, marginal=False, step=staq.steps.Collapsed)
        predictors, _ = declared_in(self.model)
        self.x = [dense_design(predictor.problem) for predictor in predictors]
        self.free = [
            (rv.name, self.model.rvs_to_values[rv].name, *conversions(self.model, rv)) for rv in self.model.free_RVs
        ]

    def eta(self, draws, name):
        curve = draws["curve_beta"] @ self.x[0].T
        height = draws["height"][..., None]
        if name == "b":
            return curve + draws["line_beta"] @ self.x[1].T + height
        shadow = draws["a_shadow"] @ (np.hstack([self.x[0], self.linearised]) @ self.loadings).T
        wiggle = draws["rate"][..., None] * draws["wiggle"][..., np.arange(ROWS) % 2]
        return curve + shadow + wiggle + height * np.exp(-draws["rate"][..., None] * self.data.x.to_numpy())

    def with_data(self, draws, rng):
        for name in self.responses:
            tau = LEVELS[name]
            v = tau * (1 - tau)
            precision = KAPPA * WEIGHTS * draws[f"{name}_delta2"][..., None]
            w = draws.setdefault(f"{name}_w", rng.exponential(1 / precision))
            draws[name] = rng.normal(self.eta(draws, name) + (1 - 2 * tau) / v * w, np.sqrt(2 / v * w / precision))
        return draws

    def point(self, draw):
        pm.set_data({f"{name}_data": draw[name] for name in self.responses}, model=self.model)
        return {key: np.asarray(forward(draw[name])) for name, key, forward, _ in self.free}

    def values(self, point):
        return {name: np.asarray(backward(point[key])) for name, key, _, backward in self.free}

    def statistics(self, draws):
        height = draws["height"]
        rate = draws["rate"]
        beta = draws["curve_beta"]
        zeta2 = draws["curve_zeta2"]
        statistics = {
            "height and rate": np.column_stack([height, height**2, np.log(rate), np.log(rate) ** 2]),
            "height with beta": np.tanh(height[:, None] * beta[:, 1:]),
            "height with shadow": height[:, None] * draws["a_shadow"],
            "wiggle": np.column_stack([draws["wiggle"] ** 2, np.tanh(draws["wiggle"] ** 2) * np.log(rate)[:, None]]),
            "shadow": draws["a_shadow"] ** 2,
            "zeta2": np.log(zeta2),
            "beta's pivot": np.tanh(beta[:, 1:] ** 2 / zeta2[:, [0, 1, 1, 1]]),
        }
        for name in self.responses:
            tau = LEVELS[name]
            v = tau * (1 - tau)
            precision = KAPPA * WEIGHTS * draws[f"{name}_delta2"][:, None]
            w = draws[f"{name}_w"]
            residual = draws[name] - self.eta(draws, name)
            noise = (residual - (1 - 2 * tau) / v * w) * np.sqrt(precision * v / (2 * w))
            loss = precision * residual * (tau - (residual < 0))
            by_row = [noise, np.tanh(noise**2), w * precision, np.tanh(loss), np.tanh(noise) * height[:, None]]
            means = [values.mean(axis=1) for values in by_row]
            statistics[name] = np.column_stack([np.log(precision[:, 0]), *means])
        return statistics


@pytest.fixture(scope="module")
def examples():
    return {responses: Example(responses) for responses in ("a", "ab")}


def sheared(example, **options):
    """A step for the user's variables, partly centred, and a point from the prior."""
    model = example.model
    start = example.point(example.with_data(one_draw(prior_draws(model, 2, 1), 0), np.random.default_rng(1)))
    step = ShearedNUTS(
        [model[name] for name in ("height", "rate", "wiggle")], model=model, initial_point=start, **options
    )
    step.density.centring.share[:] = 0.7, 0.3
    return step, start


def one_draw(draws, index):
    return {name: np.asarray(values[index]) for name, values in draws.items()}


@pytest.mark.parametrize(
    ("responses", "sampler"),
    [("a", "sheared"), ("ab", "sheared"), ("a", "collapsed"), ("ab", "collapsed"), ("ab", "gibbs")],
)
def test_step_keeps_the_joint_distribution(examples, rng, responses, sampler):
    example = examples[responses]
    chains = 500 if sampler == "sheared" else 700
    if sampler == "sheared":
        steps = [sheared(example, step_scale=0.25, max_treedepth=3)[0]]
    else:
        model = example.model
        steps = staq.steps.gibbs(model) if sampler == "gibbs" else [staq.steps.Collapsed(model=model, sweeps=2)]
    for step in steps:
        step.stop_tuning()
        step.rng = rng
        if sampler == "sheared":
            step.potential.rng = rng
    before = example.with_data(prior_draws(example.model, chains, rng), rng)
    after = {name: values.copy() for name, values in before.items()}
    for chain in range(chains):
        draw = one_draw(before, chain)
        for iteration in range(3):
            point = example.point(example.with_data(draw, rng) if iteration else draw)
            for step in steps:
                point, _ = step.step(point)
            draw |= example.values(point)
        for name, value in draw.items():
            after[name][chain] = value
    moved = ["curve_beta", "a_shadow", "a_w"]
    moved += ["height", "rate"] if sampler == "sheared" else ["a_delta2"]
    assert all((before[name] != after[name]).mean() > 0.8 for name in moved)
    assert_unchanged(example.statistics(before), example.statistics(after))


@pytest.mark.parametrize(
    ("responses", "limit"), [("a", None), ("ab", None), ("ab", "DENSE_CELLS"), ("a", "MOST_COLUMNS")]
)
def test_sheared_density_is_the_models_along_the_shear(examples, rng, monkeypatch, responses, limit):
    if limit:
        monkeypatch.setattr(shear, limit, 4)
    example = examples[responses]
    step, start = sheared(example)
    terms = [rv for rv in example.model.basic_RVs if not rv.name.endswith("_w")]
    logp = example.model.compile_fn(
        example.model.logp(terms), inputs=example.model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    differences = []
    for q in rng.normal(size=(4, 4)):
        step.density.begin(start, tuning=False)
        value, gradient = step.density.logp_and_gradient(q)
        nearby = [step.density.logp_and_gradient(q + 1e-6 * unit)[0] for unit in np.eye(4)]
        np.testing.assert_allclose((np.array(nearby) - value) / 1e-6, gradient, rtol=2e-3, atol=2e-3)
        wiggle = q[2:] / np.exp(q[1]) ** np.array([0.7, 0.3])
        point = start | {"height": np.array(q[0]), "rate_log__": np.array(q[1]), "wiggle": wiggle}
        step.density.shears[0].end(rng, point)
        assert (point["curve_beta"] != start["curve_beta"]).sum() == (2 if limit == "MOST_COLUMNS" else 5)
        differences.append(logp(point) - q[1] - value)
    assert np.ptp(differences) < 1e-6


def test_sheared_step_follows_pymcs_protocol(examples):
    step, point = sheared(examples["ab"], rng=2)
    before = {key: value.copy() for key, value in point.items()}
    twin = pickle.loads(cloudpickle.dumps(step))
    new, (statistics,) = step.step(point)
    assert list(new) == list(point)
    assert set(statistics) == set(step.stats_dtypes_shapes)
    np.testing.assert_equal(point, before)
    assert all((new[key].dtype, new[key].shape) == (value.dtype, value.shape) for key, value in point.items())
    for key, value in twin.step(point)[0].items():
        np.testing.assert_allclose(value, new[key], rtol=1e-6)


def run(step, point, count):
    points = []
    for _ in range(count):
        point, _ = step.step(point)
        points.append(point)
    return points


@pytest.mark.parametrize(("draws", "tuning"), [(70, True), (190, True), (190, False)])
def test_step_restored_from_its_sampling_state_continues_with_the_same_draws(examples, monkeypatch, draws, tuning):
    """The state is saved before the centring is learnt again, before the repeats are chosen, or after tuning."""
    monkeypatch.setattr("pymc_staq.steps.nuts.step.LEAST_JUDGED", 22)
    monkeypatch.setattr("pymc_staq.steps.nuts.step.DRAWS_FOR_A_SAMPLE", 0.1)
    example = examples["a"]
    _, start = sheared(example)

    def new_step(seed):
        # With δ² among NUTS's variables, the shear keeps a curvature from tuning too.
        variables = [example.model[name] for name in ("height", "rate", "wiggle", "a_delta2")]
        return ShearedNUTS(variables, model=example.model, initial_point=start, rng=seed, max_treedepth=4)

    def continuation(step):
        points = run(step, point, 20)
        step.stop_tuning()
        return points + run(step, points[-1], 3)

    step = new_step(seed=1)
    of_pymc.seed_steps(step, np.random.default_rng(1), draws)
    point = run(step, start, draws)[-1]
    if not tuning:
        step.stop_tuning()
    saved = pickle.loads(pickle.dumps(step.sampling_state))
    expected = continuation(step)
    assert step.density.centring.share.any()
    assert (step.repeats > 1) == (draws == 190)

    for restored in (new_step(seed=2), step):
        restored.sampling_state = saved
        np.testing.assert_equal(continuation(restored), expected)


def test_mass_matrix_learns_a_covariance_and_draws_momenta_from_its_inverse(rng):
    root = np.array([[100.0, 0, 0], [0.9, 0.1, 0], [0, 0, 1e-3]])
    covariance = root @ root.T
    mass_matrix = MassMatrix(3)
    mass_matrix.set_rng(rng)
    for x in rng.normal(size=(600, 3)) @ root.T:
        mass_matrix.update(x, -np.linalg.solve(covariance, x), True)
    inverse_mass = np.array([mass_matrix.velocity(unit) for unit in np.eye(3)])
    assert np.abs(np.log(np.linalg.eigvals(np.linalg.solve(covariance, inverse_mass)))).max() < 0.3
    energies = np.array([mass_matrix.energy(mass_matrix.random()) for _ in range(3000)])
    assert stats.kstest(2 * energies, stats.chi2(3).cdf).pvalue > 1e-3
