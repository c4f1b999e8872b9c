"""The response's whole law at a row, and the probability that it passes a threshold."""
