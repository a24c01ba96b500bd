"""The method's steps, from formulas and a frame to estimates on arrays."""
