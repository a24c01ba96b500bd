"""Outcome models: what is expected of a row, given what is known of it."""
