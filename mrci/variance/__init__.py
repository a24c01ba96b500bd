"""Influence and design in, covariance and degrees of freedom out; and the bootstrap."""
