"""A fit with random effects: the problem of the other parameters, and the effects that go with its answer."""
