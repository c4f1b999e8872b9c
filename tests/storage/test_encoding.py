"""The names in a saved fit are part of the format, and no rename in the code may change them."""

import numpy as np
import pytest

from pymc_staq.pilot.result import PilotResult
from pymc_staq.storage import encoding

STORED_NAMES = {
    "Borrowed": ["priors", "rooted_parts", "roots", "inherited", "inherited_variance", "inherited_inclusion", "shapes"],
    "Cells": ["label", "covariates", "parts", "transform"],
    "Dependence": [
        "effective_rows",
        "lag_one",
        "same_time_or_cluster",
        "between_clusters",
        "step",
        "last_lag",
        "directions",
    ],
    "Design": ["terms"],
    "Expression": ["source", "seen"],
    "Factor": ["expression", "levels", "open", "optional"],
    "GroupCurves": ["label", "covariates", "parts", "transform", "k", "period", "knots", "margin"],
    "Indicator": ["label", "covariates", "parts", "transform"],
    "IsMissing": ["source", "seen"],
    "LevelPrior": ["priors", "rooted_parts", "roots", "inherited", "inherited_variance", "inherited_inclusion"],
    "Levels": ["label", "covariates", "parts", "transform", "centre"],
    "Linear": ["label", "covariates", "parts", "transform", "centre"],
    "NBPSS": ["c", "alpha", "a", "a0", "b0"],
    "NoiseScale": ["values", "design", "coefficients", "terms", "power"],
    "Numeric": ["expression", "lo", "hi", "is_date", "optional", "held"],
    "Part": ["name", "size", "selected"],
    "Plain": ["label", "covariates", "parts", "transform", "products", "names", "shift", "scale"],
    "Priors": ["a", "b", "r", "a0", "b0", "selected", "mean", "precision"],
    "Problem": [
        "formula",
        "response",
        "frame",
        "y",
        "weights",
        "design",
        "priors",
        "spread",
        "unit",
        "ties",
        "nbpss",
        "time",
        "cluster",
        "surveyed",
        "weights_column",
        "dropped_rows",
        "noise_design",
        "has_given_unit",
    ],
    "Seen": ["name", "kind", "zone", "local", "levels"],
    "Settled": ["learning_rate", "shadow", "dependence", "borrowed", "held", "scale"],
    "Spline": [
        "label",
        "covariates",
        "parts",
        "transform",
        "k",
        "period",
        "level",
        "knots",
        "direction",
        "is_adaptive",
        "features",
    ],
    "Tensor": ["label", "covariates", "parts", "transform", "k", "knots", "periods"],
    "Ties": ["values", "lower", "upper", "shifts", "floor", "ceiling", "rows", "share"],
}
"""Each class of format 4 and its fields, in order, as files have them. This changes only with the format's version."""


def test_the_classes_keep_their_stored_names():
    assert set(encoding.STORED_CLASSES) == set(STORED_NAMES), (
        "saved files hold the keys of encoding.STORED_CLASSES; add a new one to STORED_NAMES, and never rename one"
    )


@pytest.mark.parametrize("class_name", STORED_NAMES)
def test_the_fields_keep_their_stored_names_and_order(class_name):
    assert list(encoding.stored_fields(class_name)) == STORED_NAMES[class_name], (
        f"the fields of {class_name} have changed; add a renamed one to encoding._RENAMED_FIELDS, "
        "and for any other change see docs/format.md"
    )


def test_renamed_classes_and_fields_are_written_and_read_by_their_stored_names():
    arrays = {}
    encoded = encoding.encode(PilotResult(learning_rate=0.5, loadings=np.eye(2)), arrays)
    assert encoded["class"] == "Settled"
    assert list(encoded["fields"]) == STORED_NAMES["Settled"]
    assert encoded["fields"]["shadow"] == {"array": "a0"}

    decoded = encoding.decode(encoded, arrays)
    assert isinstance(decoded, PilotResult)
    np.testing.assert_array_equal(decoded.loadings, np.eye(2))


def test_an_error_names_a_field_as_the_file_does():
    with pytest.raises(ValueError, match=r"Settled\.shadow has the wrong type"):
        encoding.decode({"class": "Settled", "fields": {"learning_rate": 0.5, "shadow": "text"}}, {})
