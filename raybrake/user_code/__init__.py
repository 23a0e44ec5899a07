"""A user's own model, simulator, likelihood or noise component: loading it, and noticing an edit."""
