"""The cycle of glitches, and with it the long-term index. Read `binned.py`, `families.py` and `fit.py` in turn."""
