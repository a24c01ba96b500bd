"""Estimating equations, one kind in each file."""
