"""The compiler: a model and a table become the arrays of the one likelihood, with their labels."""
