"""rcpca.tune: choosing a model's options by how well it does on rows that it has not seen."""

from rcpca._memory import within_memory
from rcpca.errors import ConvergenceWarning, warn_each
from rcpca.inference.resampling import running
from rcpca.inference.tune.folds import CrossValidation, checked_folds
from rcpca.inference.tune.result import Tuning, about_failures
from rcpca.spec.model import Model


@within_memory
def tune(
    spec: str | Model,
    data: object,
    *,
    tau: object = None,
    m: object = None,
    tau_super: object = None,
    keep: object = None,
    sparsity: object = None,
    ncomp: object = None,
    cv: int = 5,
    repeats: int = 1,
    groups: object = None,
    seed: int = 0,
    n_jobs: int | None = None,
    **options: object,
) -> Tuning:
    """Score every combination of the given values by cross-validation.

    With a response the score is that of its held-out predictions: the root mean square error, or
    for categories the balanced accuracy, in stratified folds. Without one it is the correlation
    between the components of two linked blocks, averaged over those pairs and the components.
    The best score flatters; `validate` gives one that does not.

    Parameters
    ----------
    spec, data, **options
        As for `fit`.
    tau, m, tau_super, keep, sparsity, ncomp
        Lists of values to try. As in a spec, `tau` is for the terms that have no mode, and `keep`
        or `sparsity` for the terms S(...). Each of those three may be a mapping from block to list.
        A bound for each component is one value, as in ``keep=["c(20, 10)", "c(10, 5)"]``.
    cv, repeats
        The number of folds, and of splits into them. Scaling, imputation, any estimate of tau and
        the selection of variables are learnt without the fold.
    groups
        Rows that must be held out together, besides those of one `subject`: a Series matched by
        label, a sequence in order, or the name of a column of the data or its metadata. A
        column that is named here is no variable, and ``.`` leaves it out. This is not the option
        of that name, which goes in the spec; give both to hold out one study at a time.
    seed, n_jobs
        The seed splits the rows. `n_jobs` is joblib's.

    Returns
    -------
    Tuning
        The score of each candidate. Its `best` and `simplest` are ready for `fit`.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> tuning = rcpca.tune("diet ~ S(., keep=5) | scale=true", mice, ncomp=[1, 3])
    >>> print(tuning.best)
    diet ~ S(., keep=5) | ncomp=3, scale=true
    """
    seed, n_jobs = running.check(seed, n_jobs)
    cv, repeats = checked_folds(cv, repeats)
    candidates = {
        "tau": tau,
        "m": m,
        "tau_super": tau_super,
        "keep": keep,
        "sparsity": sparsity,
        "ncomp": ncomp,
    }
    validation = CrossValidation.of("tune", spec, data, candidates, options, groups)
    splits = validation.splits(cv, repeats, seed)
    folds = [fold for split in splits for fold in split]
    outcomes = running.run(
        lambda k, _: validation.outcomes(folds[k]), len(folds), 1, seed, n_jobs, "folds"
    )
    tuning = validation.tuning(splits, outcomes, seed)
    warn_each(about_failures(tuning.table), ConvergenceWarning)
    return tuning
