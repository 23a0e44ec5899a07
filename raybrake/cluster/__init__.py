"""Starting or joining Ray, bounded fan-out, and job submission."""
