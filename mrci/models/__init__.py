"""Working models: what the user specifies, and the fitted propensity or conditional law."""
