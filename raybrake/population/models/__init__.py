"""The built-in distributions of the index. Each file has a MODEL."""
