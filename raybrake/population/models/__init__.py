"""The built-in population models. Each file has a MODEL, which is made from the settings of the priors."""
