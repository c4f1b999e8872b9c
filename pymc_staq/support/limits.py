"""Sizes past which a model is refused before it can exhaust time or memory."""

COEFFICIENTS = 5_000
FORMULA_CHARACTERS = 10_000
FORMULA_TERMS = 500
NESTING = 20
SPLINE_FUNCTIONS = 500


def check_coefficients(count: int, owner: str) -> None:
    """Refuse `count` coefficients for `owner` if they are too many."""
    if count > COEFFICIENTS:
        raise ValueError(
            f"{owner} needs {count:,} coefficients, and the limit for a model is {COEFFICIENTS:,}; "
            "use fewer levels or smaller bases, and check that no factor is a row identifier"
        )
