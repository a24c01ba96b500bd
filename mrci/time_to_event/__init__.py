"""Times to an event: Cox regression, and censoring as one more selection."""
