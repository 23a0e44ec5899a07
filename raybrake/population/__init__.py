"""From each pulsar's nodes to their population: its models, the engines that fit them, and the checks."""
