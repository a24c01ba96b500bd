"""The user's arguments and data, read and checked."""
