"""The names of `rcpca.model.metrics` that tuning and the plots use."""

from rcpca.model.metrics import Metric, evaluate_auc, evaluate_r2, evaluate_rmse

__all__ = ["Metric", "evaluate_auc", "evaluate_r2", "evaluate_rmse"]
