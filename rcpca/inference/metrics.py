"""The names of `rcpca.model.metrics` that tuning and the plots use."""

from rcpca.model.metrics import (
    Metric,
    RootMeanSquaredError,
    evaluate_auc,
    evaluate_r2,
    evaluate_rmse,
)

__all__ = ["Metric", "RootMeanSquaredError", "evaluate_auc", "evaluate_r2", "evaluate_rmse"]
