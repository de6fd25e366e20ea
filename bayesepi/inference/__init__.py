"""Optimisers, priors and samplers that work for any likelihood. Internal."""
