"""The array core: likelihood, solver and covariance. It knows nothing of tables or labels."""
