"""Simulation studies and the planning of banding programmes."""
