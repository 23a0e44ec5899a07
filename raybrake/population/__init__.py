"""Catalogues, injection recipes and the measurement table."""
