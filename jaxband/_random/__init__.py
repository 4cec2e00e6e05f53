"""Random effects: their design, and the fit that integrates them out by Laplace's method."""
