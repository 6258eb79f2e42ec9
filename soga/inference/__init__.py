"""From a call of a model to its posterior: tracing, passes and as many evaluations as it takes."""
