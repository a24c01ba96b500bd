"""The results and their diagnostics: labels on numbers."""
