"""One pulsar's spin, noise, glitches and outliers: one state-space model, and one sampler.

docs/method.md follows the code. `fit.py` is the place to start.
"""
