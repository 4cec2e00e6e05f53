"""Priors, sampling, the posterior, and Lincoln abundance. Only sampling imports NumPyro."""
