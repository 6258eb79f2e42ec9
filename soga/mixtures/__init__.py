"""The ways in which a posterior is stored. Each is a Gaussian mixture, written out on demand."""
