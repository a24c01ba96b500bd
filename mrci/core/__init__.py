"""The numerics: arrays in, frozen dataclasses out. Tall matrices are in Fortran order."""
