"""Checking the input, setting κ, sampling, and spreading the work."""
