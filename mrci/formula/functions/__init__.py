"""What a formula can compute: operators, built-in functions and those of the caller."""
