"""The sampler's three moves. Each proposes something for every chain, and `Chains.consider` keeps or drops it."""
