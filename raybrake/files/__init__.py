"""Reading text, numbers and settings, and replacing files safely."""
