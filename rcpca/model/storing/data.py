"""The training rows in a stored fit. They are kept as encoded, and prepared again on loading."""

from typing import Any

import numpy as np

from rcpca._stored import Keyed, Maybe, Numbers, Sizes
from rcpca.data.backends.source import Source
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context
from rcpca.data.rows import Rows
from rcpca.model.fitted import FittedModel
from rcpca.model.record import FitRecord
from rcpca.spec.model import is_multilevel

_VALUES, _COVARIATES = Numbers("n", "J"), Maybe(Numbers("n", "q"))
_MATRICES = Keyed(Numbers("n", "n"))


def data_of(record: FitRecord) -> dict[str, Any]:
    """Return the entry for a fit's rows. Blocks that stayed as they came are stored so."""
    training = record.training_for("saving with data=True")
    if training.source is not None:
        training.source.check_can_be_stored()
        raw = training if training.raw is None else training.raw
        return {"blocks": (raw.source or training.source).written()}
    raw = record.pipeline.raw(training)
    return {
        "values": _VALUES.write(raw.values),
        "covariates": _COVARIATES.write(raw.context.covariates),
        "matrices": _MATRICES.write(raw.apart),
    }


def training_in(stored: dict[str, Any], fitted: FittedModel, rows: Rows, sizes: Sizes) -> Blocks:
    """Return the prepared rows."""
    pipeline, schema = fitted.pipeline, fitted.pipeline.encoded
    if "blocks" in stored:
        source = Source.read(stored["blocks"], schema, len(rows))
        blocks = Blocks(np.empty((len(rows), 0)), schema, rows, Context(), source=source)
    else:
        values = _VALUES.read(stored["values"], sizes | {"J": schema.places[-1].stop})
        matrices = _MATRICES.read(stored["matrices"], sizes)
        covariates = _COVARIATES.read(stored["covariates"], sizes)
        context = Context(
            rows.groups, covariates, rows.weights, rows.subjects, is_multilevel(fitted.model)
        )
        gaps = np.isnan(values)
        blocks = Blocks(values, schema, rows, context, gaps if gaps.any() else None, matrices)
    return pipeline.apply(blocks if pipeline.is_reversible else blocks.keeping_raw())
