"""Specs, presets, and what one calibration batch or PP realization computes."""
