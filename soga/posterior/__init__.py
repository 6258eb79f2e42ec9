"""Queries on the result of inference."""
