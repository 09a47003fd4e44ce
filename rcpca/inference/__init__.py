"""Analyses of a fit or a spec: one module for each public function, named after it.

The other modules are shared. `resampling` chooses the rows of each refit, and `parallel` runs the
refits. `cross_validation`, `parameter_grid` and `metrics` serve `tune` and `validate`. `analysis`
has the base class of the results.
"""
