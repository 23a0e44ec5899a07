"""The posterior without a sampler."""
