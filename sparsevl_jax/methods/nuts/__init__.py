"""The No-U-Turn sampler (Hoffman and Gelman 2014), started and scaled by a Gaussian approximation."""
