"""Markov chains on plain arrays: what the pilot, `fit` and the collapsed step all run."""
