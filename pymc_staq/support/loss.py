"""The check loss, whose mean is least at the τ-quantile."""

from typing import Any


def check_slope(residual: Any, tau: Any) -> Any:
    """ψτ(e) = τ − 1[e < 0], the loss's derivative. It takes arrays or tensors."""
    return tau - (residual < 0)


def check_loss(residual: Any, tau: Any) -> Any:
    """ρτ(e) = e ψτ(e)."""
    return residual * check_slope(residual, tau)
