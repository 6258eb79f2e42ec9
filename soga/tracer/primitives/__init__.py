"""What makes a function a model: its draws, observations, priors and results."""
