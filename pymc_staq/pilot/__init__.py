"""What short runs settle before the sampling: κ, the shadow, borrowed shapes, the near rows and the sweeps."""
