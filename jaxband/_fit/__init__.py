"""Fitting: drives the core for a compiled model, and holds the results."""
