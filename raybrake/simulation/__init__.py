"""The simulator: a recipe, and the pulsars and TOAs that it makes."""
