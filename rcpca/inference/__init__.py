"""Resampling and monitoring, on top of a fit: bootstrap, permutation, tuning and diagnosis."""
