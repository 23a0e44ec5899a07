"""The posterior by Stan's No-U-Turn sampler."""
