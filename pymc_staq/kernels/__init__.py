"""Compiled draws: arrays and a generator in, arrays filled in place. Nothing here knows about PyMC."""
