"""From a formula and a table to its terms, its response and their matrices."""
