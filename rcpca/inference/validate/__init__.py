"""rcpca.validate: how well the whole procedure predicts rows that no part of it has seen."""

from rcpca._arguments import flag
from rcpca._memory import require_memory, within_memory
from rcpca._text import count, show
from rcpca.errors import ConvergenceWarning, SpecError, warn_each
from rcpca.inference.resampling import running
from rcpca.inference.tune.folds import CrossValidation, checked_folds
from rcpca.inference.tune.grid import RANGES
from rcpca.inference.tune.scoring import OfPredictions
from rcpca.inference.validate.procedure import Procedure
from rcpca.inference.validate.result import Validation, about_folds
from rcpca.spec.model import Model


@within_memory
def validate(
    spec: str | Model,
    data: object,
    cv: int = 5,
    repeats: int = 1,
    seed: int = 0,
    *,
    groups: object = None,
    simplest: bool = False,
    n_jobs: int | None = None,
    **candidates: object,
) -> Validation:
    """Estimate how well a response will be predicted in new rows, by cross-validation.

    Everything is done again without each fold: the preparation, any tuning, the selection of
    variables, and the calibration of probabilities. So these are the scores to publish, which the
    best score of `tune` is not.

    Parameters
    ----------
    spec, data
        As for `fit`. The spec must have a response.
    cv, repeats
        The number of folds, and of splits into them. Folds are stratified as in `tune`.
    seed, n_jobs
        The seed splits the rows, and the numbers depend on it alone. `n_jobs` is joblib's.
    groups
        Rows that must be held out together, as for `tune`; in the tuning within each fold too.
    simplest
        Whether each fold's tuning takes its `simplest` candidate, in place of its `best`.
    **candidates
        Values to try for `tau`, `m`, `tau_super`, `keep`, `sparsity` or `ncomp`, as for `tune`.
        They are tuned within each fold, on `cv` folds of its own but at most 10. Any other option
        takes one value, as for `fit`.

    Returns
    -------
    Validation
        The scores beside guessing, and each row's held-out prediction.

    Warns
    -----
    ConvergenceWarning
        The probabilities of some fold could not be calibrated.

    References
    ----------
    Varma, S. and Simon, R. (2006). Bias in error estimation when using cross-validation for model
    selection. BMC Bioinformatics 7, 91.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> validation = rcpca.validate("genotype ~ . | scale=true", mice, cv=3, ncomp=[1, 2])
    >>> validation.scores.index.tolist()
    ['balanced_accuracy', 'accuracy', 'auc', 'log_loss']
    """
    seed, n_jobs = running.check(seed, n_jobs)
    cv, repeats = checked_folds(cv, repeats)
    simplest = flag("simplest", simplest)
    tuned = {option: candidates.pop(option, None) for option in RANGES}
    validation = CrossValidation.of("validate", spec, data, tuned, candidates, groups)
    score = validation.score
    if not isinstance(score, OfPredictions) or not score.observed.size:
        raise SpecError(
            f"the response {show(validation.asked.response)} is a matrix between the rows, so it "
            "has no variables to predict. Use rcpca.permutation_test."
        )
    require_memory(
        4 * score.observed.size * repeats,
        f"the predictions of {count(repeats, 'repeat')}",
        "Use fewer repeats.",
    )
    procedure = Procedure(validation, validation.splits(cv, repeats, seed), simplest, seed, n_jobs)
    folds = procedure.with_all_predictors()
    warn_each(about_folds(folds), ConvergenceWarning)
    return Validation(procedure, score, folds)
