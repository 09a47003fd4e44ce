"""Arrays in, arrays out: the mathematics of the paper, with no labels and no spec.

Equation numbers are the paper's. Reduced arrays carry the factor 1/sqrt(n), so that an inner
product is a covariance. Algorithm 1, equation (12), is in ascent.py; start reading at solve.py.
"""
