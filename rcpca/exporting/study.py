"""A fit with the analyses that go into its report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import pandas as pd

from rcpca._arguments import instance
from rcpca.data.align.outside import along, is_quantity
from rcpca.errors import RcpcaWarning, SpecError, warn
from rcpca.inference.analysis import check_is_of
from rcpca.inference.bootstrap import Bootstrap, bootstrap_of
from rcpca.inference.describe import Description, describe
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.rotate import Rotation
from rcpca.inference.stability import Stability
from rcpca.inference.tune import Tuning
from rcpca.inference.validate import Validation, is_of_another_spec
from rcpca.report.fit_facts import brief_spec
from rcpca.report.summary import Summary
from rcpca.result import Result, record_of


@dataclass(frozen=True)
class Study:
    """`by` is a value for each row, as the user gave it, and `description` is of that."""

    result: Result
    by: object = None
    description: Description | None = None
    permutation: PermutationTest | None = None
    bootstrap: Bootstrap | None = None
    tuning: Tuning | None = None
    validation: Validation | None = None
    stability: Stability | None = None
    rotation: Rotation | None = None

    @classmethod
    def of(
        cls,
        result: Result,
        by: object = None,
        permutation: object = None,
        bootstrap: object = None,
        tuning: object = None,
        validation: object = None,
        stability: object = None,
        rotation: Rotation | None = None,
        also_by: Sequence[object] = (),
    ) -> Self:
        """Check that the analyses are of this fit. `also_by` are described, and colour nothing."""
        # A consensus is reported by its rotated components, and a prediction by its own.
        described = rotation if rotation is not None and result.model.response is None else result
        return cls(
            result,
            by,
            None if by is None else _describe(described, [by, *also_by]),
            None if permutation is None else _test_of(permutation, result),
            None if bootstrap is None else bootstrap_of(bootstrap, result),
            None if tuning is None else instance(tuning, Tuning, "tuning=", "tune"),
            None if validation is None else _validation_of(validation, result),
            None if stability is None else _stability_of(stability, result),
            rotation,
        )

    def summaries(self) -> list[Summary]:
        """Return the summary of the fit, and that of each analysis."""
        resampled = self.permutation, self.bootstrap, self.stability, self.tuning, self.validation
        parts = self.result, self.description, self.rotation, *resampled
        return [part.summary() for part in parts if part is not None]


def _describe(described: Result | Rotation, columns: Sequence[object]) -> Description:
    result = described.result if isinstance(described, Rotation) else described
    table = {}
    for column in columns:
        values = along(column, record_of(result).rows, "by")
        if not is_quantity(values):
            values = pd.Series(pd.Categorical(values), name=values.name)
        table["by" if values.name is None else values.name] = values.array
    return describe(described, table)


def _validation_of(given: object, result: Result) -> Validation:
    validation = instance(given, Validation, "validation=", "validate")
    if validation.model.response != result.model.response:
        raise SpecError("this validation is of another response. Pass that of the fit's own spec.")
    if is_of_another_spec(validation, record_of(result)):
        warn(about_another_spec(validation), RcpcaWarning)
    return validation


def about_another_spec(validation: Validation) -> str:
    """Return the caution for a validation that does not cover the fit beside it."""
    return (
        f"The held-out scores are not of this fit, but of {brief_spec(validation.model)}. For its "
        "own, validate the fit's spec."
    )


def _stability_of(given: object, result: Result) -> Stability:
    stability = instance(given, Stability, "stability=", "stability")
    check_is_of(stability, result, "stability", "stability")
    return stability


def _test_of(given: object, result: Result) -> PermutationTest:
    test = instance(given, PermutationTest, "permutation=", "permutation_test")
    check_is_of(test, result, "permutation test", "permutation_test")
    return test
