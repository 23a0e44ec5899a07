"""The Zarr layout, its version, and resuming."""
