"""What NumPyro's distributions mean: their parts, densities, moments and draws. None of this imports NumPyro."""
