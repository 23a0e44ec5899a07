"""TOAs, the polynomial fit, and par and tim files."""
