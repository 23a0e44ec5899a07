"""A calibration of the paper's constants."""
