"""What lies between a fit and a published result."""
