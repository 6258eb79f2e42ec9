"""A kept loop with unknown parameters, as one likelihood, worked out for all turns at once."""

from soga.inference.recursions.likelihood import with_likelihoods

__all__ = ["with_likelihoods"]
