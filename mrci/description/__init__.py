"""`mrci.describe`: the baseline table of a paper."""
