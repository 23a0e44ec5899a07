"""Dask reductions of a store."""
