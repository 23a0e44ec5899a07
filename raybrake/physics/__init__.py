"""Spin-down laws and the Brownian model: arrays in, arrays out."""
