"""Short runs before the sampling, which fix the learning rate, noise scale, sandwich correction, priors and sweeps."""
