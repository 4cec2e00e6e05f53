"""What a user declares: parameters, formulas and families. Nothing here holds data."""
