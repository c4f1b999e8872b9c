"""From a formula and a table to whitened parts."""
