"""What a trace keeps for the work after a fit: the rows that were observed, and where each draw was
made. Inference has no use for either."""
