"""Each pulsar on its own."""
