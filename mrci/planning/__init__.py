"""From the inputs to a plan: which selections there are, and their working models."""
