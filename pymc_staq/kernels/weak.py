"""Which coefficients the joint draw holds at their current values.

Most of a spline's coefficients, and all of those of a part deep in the spike, are decided by the prior alone. They are
nearly independent of the others, and the collapsed move has just drawn them afresh. So the joint draw conditions on
them, and factorises a much smaller matrix. The choice rests only on w, δ² and ζ², which that draw does not change, so
it is still a draw from a conditional of the posterior.
"""

import numpy as np

from pymc_staq.jit.compiler import kernel
from pymc_staq.kernels.records import LARGEST_COLLAPSED, Layout, State, Work


@kernel
def _weak_share(gram: np.ndarray, index: int, weak: np.ndarray, beta: np.ndarray) -> float:
    """Return the sum of G[index, k] β[k] over the `held` coefficients k."""
    result = 0.0
    for k in weak:
        other = int(np.int64(k))
        result += gram[max(index, other), min(index, other)] * beta[k]
    return result


@kernel
def choose_drawn(layout: Layout, state: State, work: Work, least_information: float) -> None:
    """Fill `work.drawn`, and take the held coefficients' fit out of the others' entries of `work.score`.

    A coefficient of a collapsed part is held if the rows give it less than `least_information` times its prior
    precision. With zero, all are drawn.
    """
    is_weak = work.is_weak
    for j in range(len(layout.parts)):
        first = layout.parts[j, 0]
        end = layout.parts[j, 1]
        if 1 < end - first <= LARGEST_COLLAPSED:
            for k in range(first, end):
                is_weak[k] = abs(work.gram[k, k]) * state.zeta2[j] < least_information

    drawn_count = 0
    weak_count = 0
    for index in layout.coupled:
        if is_weak[index]:
            work.weak[weak_count] = index
            weak_count += 1
        else:
            work.drawn[drawn_count] = index
            drawn_count += 1
    work.drawn_count[0] = drawn_count

    weak = work.weak[:weak_count]
    for index in work.drawn[:drawn_count]:
        work.score[index] -= _weak_share(work.gram, np.int64(index), weak, state.beta)
    for banded_index in layout.banded:
        work.score[banded_index] -= _weak_share(work.gram, banded_index, weak, state.beta)
