"""A fit with the analyses that go into its report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import pandas as pd

from rcpca._arguments import instance
from rcpca.data.align.outside import along, is_quantity
from rcpca.errors import RcpcaWarning, SpecError, warn
from rcpca.inference.bootstrap.result import Bootstrap, bootstrap_of
from rcpca.inference.describe import Description, describe
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.rotate import Rotation
from rcpca.inference.tune.result import Tuning
from rcpca.inference.validate.result import Validation, is_of_another_spec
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
        rotation: Rotation | None = None,
        also_by: Sequence[object] = (),
    ) -> Self:
        """Check that the analyses are of this fit. `also_by` are described, and colour nothing."""
        return cls(
            result,
            by,
            None if by is None else _describe(result, [by, *also_by]),
            None if permutation is None else _test_of(permutation, result),
            None if bootstrap is None else bootstrap_of(bootstrap, result),
            None if tuning is None else instance(tuning, Tuning, "tuning=", "tune"),
            None if validation is None else _validation_of(validation, result),
            rotation,
        )

    def summaries(self) -> list[Summary]:
        """Return the summary of the fit, and that of each analysis."""
        of_the_fit = self.description, self.rotation, self.permutation, self.bootstrap
        parts = self.result, *of_the_fit, self.tuning, self.validation
        return [part.summary() for part in parts if part is not None]


def _describe(result: Result, columns: Sequence[object]) -> Description:
    table = {}
    for column in columns:
        values = along(column, record_of(result).rows, "by")
        if not is_quantity(values):
            values = pd.Series(pd.Categorical(values), name=values.name)
        table["by" if values.name is None else values.name] = values.array
    return describe(result, table)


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


def _test_of(given: object, result: Result) -> PermutationTest:
    test = instance(given, PermutationTest, "permutation=", "permutation_test")
    if not record_of(test.result).is_same_fit(record_of(result)):
        raise SpecError("this permutation test is of another fit. Pass permutation_test(result).")
    return test
