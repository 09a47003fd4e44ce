"""rcpca validate: the held-out scores of a model, and then its fit to all the rows."""

import argparse

from rcpca.cli.fitting import checked_data, folds_in, grid_in, study_of
from rcpca.errors import SpecError
from rcpca.inference.tune import tune
from rcpca.inference.validate import validate


def run_validate(arguments: argparse.Namespace) -> str:
    """Return the summary of the validation, of any tuning on all the rows, and of the fit."""
    grid, folds = grid_in(arguments), folds_in(arguments)
    if arguments.simplest and not any(grid.values()):
        raise SpecError("--simplest chooses among values to try, such as --ncomp 1,2,3; give some.")
    with checked_data(arguments) as (data, by):
        validation = validate(arguments.spec, data, simplest=arguments.simplest, **grid, **folds)
    model, tuning = validation.model, None
    if any(grid.values()):
        tuning = tune(arguments.spec, data, **grid, **folds)
        model = tuning.simplest if arguments.simplest else tuning.best
    study = study_of(arguments, model, data, by, tuning, validation)
    leading = [each.summary() for each in (validation, tuning) if each is not None]
    return "\n\n".join(map(str, [*leading, *study.summaries()[: -len(leading)]]))
