"""Plant an error in each kernel in turn, in a copy of the checkout, and show which tests catch it.

    python -m tests.benchmarks.planted_errors [WORD ...]

Words pick the errors whose name holds one of them. The status is 1 if any error goes unnoticed.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
TEST_FOLDERS = ["tests/kernels", "tests/steps", "tests/chains"]

# Selections of tests, for pytest's -k.
SEVEN = "seven or models_conditional"
SWEEP = "(keeps and collapsed) or collapsed_slopes"
SANDWICH = "shortcut and (sandwich or shadow)"
ACTIVE_SET = "(shortcut and (active or near)) or agrees_with_the_full_sweep"


class PlantedError(NamedTuple):
    module: str
    """The file to alter, from pymc_staq/kernels/ and without its suffix."""
    right: str
    """Text that is in the file exactly once."""
    wrong: str
    """What replaces it."""
    tests: str
    """The tests that should notice, for pytest's -k."""


ERRORS = {
    "step 1: ζ² for 1/ζ² in the precision": PlantedError(
        module="gaussian",
        right="work.prior_precision[k] = 1.0 / state.zeta2[j]",
        wrong="work.prior_precision[k] = state.zeta2[j]",
        tests=SEVEN,
    ),
    "step 2: the GIG's order is off by 1/2": PlantedError(
        module="hierarchy",
        right="0.5 * (1 - rank)",
        wrong="0.5 * (2 - rank)",
        tests=SEVEN,
    ),
    "step 3: the odds lack √r": PlantedError(
        module="hierarchy",
        right="+ 0.5 * math.log(r)",
        wrong="",
        tests=SEVEN,
    ),
    "step 4: shape a for a + 1/2": PlantedError(
        module="hierarchy",
        right="standard_gamma(priors.a[j] + 0.5)",
        wrong="standard_gamma(priors.a[j])",
        tests=SEVEN,
    ),
    "step 5: γ and 1 − γ swapped in b0": PlantedError(
        module="hierarchy",
        right="b0 += 1 - state.gamma[j]",
        wrong="b0 += state.gamma[j]",
        tests=SEVEN,
    ),
    "step 6: the shape lacks κu": PlantedError(
        module="mixture",
        right="v_over_delta2 / loss_weight[i]",
        wrong="v_over_delta2",
        tests=SEVEN,
    ),
    "step 7: a rate for a scale": PlantedError(
        module="mixture",
        right="+ w[i])\n    return rng.standard_gamma(shape) /",
        wrong="+ w[i])\n    return rng.standard_gamma(shape) *",
        tests=SEVEN,
    ),
    "GIG generator: the tails' envelope is ignored": PlantedError(
        module="gig",
        right="if -depth - rng",
        wrong="if -rng",
        tests="test_gig_matches",
    ),
    "joint draw: the weak coefficients' fit stays in the score": PlantedError(
        module="weak",
        right="work.score[index] -= _weak_share",
        wrong="work.score[index] -= 0.0 * _weak_share",
        tests="match_dense_algebra",
    ),
    "joint draw: the banded part ignores the weak coefficients": PlantedError(
        module="weak",
        right="work.score[banded_index] -= _weak_share",
        wrong="work.score[banded_index] -= 0.0 * _weak_share",
        tests="match_dense_algebra",
    ),
    "Gram matrix: a lane is dropped": PlantedError(
        module="gram",
        right="splat(left_values[i * LANES + 3])",
        wrong="splat(0.0)",
        tests="dense_algebra",
    ),
    "dense columns: no products with the slots": PlantedError(
        module="gram",
        right="wide_store(products, at, wide_fma(value0, columns, wide_load(products, at)))",
        wrong="pass",
        tests="dense_algebra",
    ),
    "small product: a tile's last row repeats its third": PlantedError(
        module="small_product",
        right="at + 3 * row_step",
        wrong="at + 2 * row_step",
        tests="dense_algebra or fills_its_corner",
    ),
    "collapsed δ²: step 7's shape": PlantedError(
        module="mixture",
        right="shape = rows.shape\n",
        wrong="shape = rows.shape + 0.5 * len(residual)\n",
        tests=SWEEP,
    ),
    "marginal prior: no Jacobian": PlantedError(
        module="hierarchy",
        right="return 0.5 * shift +",
        wrong="return -0.5 * shift +",
        tests=SWEEP,
    ),
    "rescaling: the residuals go stale": PlantedError(
        module="rescale",
        right="residual[i] -= stretch * effect[i]",
        wrong="pass",
        tests=SWEEP,
    ),
    "trading slopes: a Jacobian too many": PlantedError(
        module="rescale",
        right="log_prior(prior_j, proposal_j, 0.0)",
        wrong="log_prior(prior_j, proposal_j, math.log(factor_j**2))",
        tests=SWEEP,
    ),
    "collapsed move: β is left behind": PlantedError(
        module="collapse",
        right="state.zeta2[j] = zeta2",
        wrong="zeta2, state.zeta2[j] = state.zeta2[j], zeta2; _log_likelihood(system, size, zeta2)",
        tests=SWEEP,
    ),
    "collapsed slopes: no update for the next": PlantedError(
        module="slopes",
        right="moments[row, i] -= gain *",
        wrong="moments[row, i] -= 0.0 *",
        tests=SWEEP,
    ),
    "over-relaxation: the noise is not shrunk": PlantedError(
        module="gaussian",
        right="math.sqrt(1.0 - relaxation**2)",
        wrong="1.0",
        tests=SWEEP,
    ),
    "no redraw of one part's γ, ψ², ω after the sweep": PlantedError(
        module="sweep",
        right="state, np.int64(0), part_count)",
        wrong="state, np.int64(1), part_count)",
        tests=SWEEP,
    ),
    "no redraw of γ, ψ², ω before a large part's GIG": PlantedError(
        module="sweep",
        right="redraw_hierarchy(rng, priors, state, j, j + 1)",
        wrong="pass",
        tests=SWEEP,
    ),
    "sandwich correction: z is left behind by the collapsed move": PlantedError(
        module="sweep",
        right="restore_correction(layout, state.beta, work)",
        wrong="pass",
        tests=SANDWICH,
    ),
    "sandwich correction: a part's Gram matrix keeps it": PlantedError(
        module="sandwich",
        right="-1.0, part_cross, p, 1.0, work.factor",
        wrong="0.0, part_cross, p, 1.0, work.factor",
        tests=SANDWICH,
    ),
    "active set: the rejection step ignores the missed loss": PlantedError(
        module="rejection",
        right="if not missed <= rng.standard_exponential():",
        wrong="if rng.random() < 0.3 and missed >= 0.0:",
        tests=ACTIVE_SET,
    ),
    "active set: the check stops too early": PlantedError(
        module="rejection",
        right="inactive.flip_distance[count] <= distance:",
        wrong="inactive.flip_distance[count] <= 0.02 * distance:",
        tests="missed_loss",
    ),
    "banded field: the constraint is not projected out": PlantedError(
        module="gaussian",
        right="project_out(work.forbidden_direction, banded_draw, len(layout.constraint))",
        wrong="pass",
        tests="shortcut and banded",
    ),
    "sandwich correction: z's prior is twice as tight": PlantedError(
        module="../chains/target",
        right="z_precision = np.ones(",
        wrong="z_precision = 2 * np.ones(",
        tests=SANDWICH,
    ),
    "noise scale: it counts as a frequency in step 7's shape": PlantedError(
        module="mixture",
        right="shape += rows.power[i]\n        rate += rows.loss_weight[i] * ((",
        wrong="shape += rows.loss_weight[i]\n        rate += rows.loss_weight[i] * ((",
        tests=SEVEN,
    ),
    "noise scale: the sweep's Gram matrix lacks it": PlantedError(
        module="gram",
        right="loss_weight = rows.loss_weight[lo:hi]",
        wrong="loss_weight = rows.power[lo:hi]",
        tests=SANDWICH,
    ),
    "noise scale: the inactive rows lack it": PlantedError(
        module="../chains/active_set",
        right="side * target.rows.loss_weight",
        wrong="side * target.rows.power",
        tests="missed_loss",
    ),
    "shear: β is left behind": PlantedError(
        module="../steps/nuts/shear",
        right="system.state.beta[:] += system.packed.inward(self._padded(beta_change))",
        wrong="pass",
        tests="joint_distribution and sheared",
    ),
    "shear: β's prior is left out": PlantedError(
        module="../steps/nuts/shear",
        right="return -0.5 * (precision_times_beta @ beta)",
        wrong="return 0.0",
        tests="along_the_shear",
    ),
}


def plant(name, checkout):
    """Alter the copy of the package in `checkout`."""
    error = ERRORS[name]
    path = Path(checkout, "pymc_staq", "kernels", f"{error.module}.py")
    source = path.read_text(encoding="utf-8")
    if source.count(error.right) != 1:
        raise SystemExit(f"{name}: {error.right!r} is not in {error.module}.py exactly once")
    path.write_text(source.replace(error.right, error.wrong), encoding="utf-8")


def catchers(name):
    """Return the names of the test files that fail with this error planted."""
    with tempfile.TemporaryDirectory() as checkout:
        for folder in ("pymc_staq", "tests"):
            shutil.copytree(ROOT / folder, Path(checkout, folder), ignore=shutil.ignore_patterns("__pycache__"))
        plant(name, checkout)
        command = [sys.executable, "-m", "pytest", "-q", "--tb=line", *TEST_FOLDERS, "-k", ERRORS[name].tests]
        output = subprocess.run(command, cwd=checkout, capture_output=True, text=True).stdout
    if "TypingError" in output or "SyntaxError" in output:
        raise SystemExit(f"{name}: the altered kernel does not compile, which shows nothing")
    failed_files = re.findall(r"^FAILED \S+?/(test_\w+)\.py", output, flags=re.MULTILINE)
    return list(dict.fromkeys(failed_files))


def main(words):
    """Print the table, and return whether any error went unnoticed."""
    names = list(ERRORS)
    if words:
        names = [name for name in names if any(word in name for word in words)]
    any_unnoticed = False
    print("| planted error | caught by |\n| --- | --- |")
    with ThreadPoolExecutor(2) as pool:
        for name, test_files in zip(names, pool.map(catchers, names), strict=True):
            print(f"| {name} | {', '.join(test_files) or 'NOTHING'} |", flush=True)
            if not test_files:
                any_unnoticed = True
    return any_unnoticed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
