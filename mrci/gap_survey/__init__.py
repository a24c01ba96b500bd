"""A look at the gaps before any model is fitted: `mrci.missingness`."""
