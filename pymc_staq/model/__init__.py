"""The predictor and the likelihood, as PyMC variables."""
