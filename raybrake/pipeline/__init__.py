"""The steps that the commands share, from their inputs to their outputs."""
