"""The components of the noise. `model.py` lists them."""
