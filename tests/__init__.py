"""A regular package, since a dependency of the tests installs another one of this name."""
