"""Fitting equations to data: noise models, likelihoods, optimisers, profiles and bands."""
