"""The fitted model: all that new rows need, and nothing of the training rows."""

from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array
from rcpca._text import show
from rcpca.data.backends.source import checked_scores
from rcpca.data.blocks import Blocks
from rcpca.data.containers import Tables
from rcpca.data.encode.tables import encode, encode_beside
from rcpca.data.select.by_fit import NewData
from rcpca.engine import Covariances, PerBlock, Projection, Store, yields_of
from rcpca.errors import DataError
from rcpca.preprocess.pipeline import Pipeline, needs_memory
from rcpca.spec.model import Model


@dataclass(frozen=True)
class FittedModel:
    """A spelled-out model, the pipeline that prepares rows, and the map from those to scores."""

    model: Model
    pipeline: Pipeline
    projection: Projection

    @property
    def predictors(self) -> list[int]:
        """The positions of all the blocks but a response, which is always the first."""
        first = 0 if self.model.response is None else 1
        return list(range(first, len(self.model.blocks)))

    @property
    def yields(self) -> list[Array]:
        """The map from each block to what prediction regresses on."""
        return yields_of(self.projection, self.pipeline.column_places, self.model.options.deflation)

    def covariances(
        self, x: Store, targets: Array | None, divisor: int | None = None
    ) -> Covariances:
        """Return what prediction needs of the weighted training rows x: see `Covariances.of`."""
        places, consensus = self.pipeline.column_places, self.projection.direct.consensus
        return Covariances.of(x, places, self.yields, consensus, targets, divisor)

    def others_than(self, block: int | None) -> list[int]:
        """Return the predictors from which a block could be predicted; for None, all of them."""
        if not (others := [b for b in self.predictors if b != block]):
            raise DataError(
                f"the fit has no other block to predict {show(self.model.blocks[block or 0])} "
                "from, and a response is never used for that. Fit it beside another block."
            )
        return others

    def find(self, new_data: object, without: int | None = None) -> NewData:
        """Return new data, in which to look for the predictors, `without` one to be predicted."""
        wanted = [self.model.blocks[b] for b in self.others_than(without)]
        return NewData(new_data, self.model, self.pipeline.encoded, wanted, self.pipeline.needed)

    def prepare(
        self, tables: Tables, dense_for: str | None = None, allow_unseen: bool = False
    ) -> Blocks:
        """Return new rows of some blocks, encoded and prepared as the training rows were.

        A function that names itself in `dense_for` gets one array, and the raw values beside it.
        """
        given = [b for b, name in enumerate(self.model.blocks) if name in tables.blocks]
        pipeline, needs = self.pipeline.of_blocks(given), dense_for or needs_memory(self.model)
        blocks = encode(tables, self.model, needs, pipeline.encoded, allow_unseen)
        return pipeline.apply(blocks if dense_for is None else blocks.keeping_raw())

    def scores(self, prepared: Blocks, projection: Projection | None = None) -> PerBlock:
        """Return rows' scores in memory. Rows that lack blocks need their own `projection`."""
        x, places = prepared.store, list(self.pipeline.places_in(prepared).values())
        scores = (projection or self.projection).scores(x, places)
        checked_scores(scores.consensus, x, prepared.labels)
        return scores

    def observed(self, block: int, new_data: NewData, new: Blocks) -> Array | None:
        """Return a block's transformed variables beside the new rows, if it is given.

        A gap is NaN.
        """
        name, pipeline = self.model.blocks[block], self.pipeline.of_blocks([block])
        if name in pipeline.schema.matrices or (table := new_data.beside(name)) is None:
            return None
        values = encode_beside(name, table, pipeline.encoded.encodings[name], new)
        raw = Blocks(values, pipeline.encoded, new.rows, new.context, np.isnan(values))
        return pipeline.transformed(raw).values

    def response_scores(self, observed: Array, new: Blocks) -> Array:
        """Return the scores of the response, from its `observed` variables."""
        whole = np.flatnonzero(~np.isnan(observed).any(axis=1))
        pipeline = self.pipeline.of_blocks([0]).after_transforms
        response = Blocks(observed, pipeline.schema, new.rows, new.context).take(whole, whole)
        scores = np.full((len(observed), self.model.options.ncomp), np.nan)
        scores[whole] = pipeline.apply(response).store.times(self.projection.direct.blocks[0])
        return scores
