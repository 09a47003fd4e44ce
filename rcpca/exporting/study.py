"""The contents of a report: a fit and its analyses, checked to belong together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import pandas as pd

from rcpca._arguments import check_instance
from rcpca.data.alignment import align_variable, is_quantitative
from rcpca.errors import RcpcaWarning, SpecError, warn
from rcpca.inference.analysis import check_same_fit
from rcpca.inference.bootstrap import Bootstrap, check_bootstrap
from rcpca.inference.describe import Description, describe
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.original import get_original
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.rotate import Rotation
from rcpca.inference.stability import Stability
from rcpca.inference.tune import Tuning
from rcpca.inference.validate import Validation, has_different_spec
from rcpca.report.fit_facts import abbreviate_spec
from rcpca.report.summary import Summary
from rcpca.result import Result, get_record


class DataSource(NamedTuple):
    """What the command read: a bundled data set, or files with any flags on how to read them."""

    dataset: str | None
    files: Sequence[str]
    metadata_files: Sequence[str]
    flags: str


@dataclass(frozen=True)
class Study:
    """A fit and the analyses that are reported with it. An analysis that was not run is None.

    Attributes
    ----------
    by : the variable that colours the rows, as the user passed it.
    description : the association of `by`, and of any other such variables, with the components.
    source : where the data came from, which only the command knows.
    """

    result: Result
    by: object = None
    description: Description | None = None
    permutation: PermutationTest | None = None
    bootstrap: Bootstrap | None = None
    tuning: Tuning | None = None
    validation: Validation | None = None
    stability: Stability | None = None
    rotation: Rotation | None = None
    source: DataSource | None = None

    @classmethod
    def from_analyses(
        cls,
        result: Result,
        by: object = None,
        permutation: object = None,
        bootstrap: object = None,
        tuning: object = None,
        validation: object = None,
        stability: object = None,
        rotation: Rotation | None = None,
        supplementary: Sequence[object] = (),
    ) -> Self:
        """Check that the user's analyses belong to this fit, and return the study.

        `supplementary` are further variables that are described like `by`, but colour nothing.
        """
        permutation, tuning, validation, stability = map(
            get_original, (permutation, tuning, validation, stability)
        )
        description = None
        if by is not None:
            description = _describe_variables(result, rotation, [by, *supplementary])
        return cls(
            result,
            by,
            description,
            None if permutation is None else _check_permutation_test(permutation, result),
            None if bootstrap is None else check_bootstrap(bootstrap, result),
            None if tuning is None else check_instance(tuning, Tuning, "tuning=", "tune"),
            None if validation is None else _check_validation(validation, result),
            None if stability is None else _check_stability(stability, result),
            rotation,
        )

    @property
    def leads_with_rotation(self) -> bool:
        """Whether the report is about the rotated components; with a response it is about that."""
        return self.rotation is not None and self.result.model.response is None

    def collect_summaries(self) -> list[Summary]:
        """Return the summary of the fit, followed by the summary of each analysis."""
        parts = (
            self.result,
            self.description,
            self.rotation,
            self.permutation,
            self.bootstrap,
            self.stability,
            self.tuning,
            self.validation,
        )
        return [part.summary() for part in parts if part is not None]


# A validation and a multigroup analysis can be reported without a fit.
ReportSubject = Study | Validation | Multigroup


def format_spec_mismatch(validation: Validation) -> str:
    """Return the warning for a validation of a different spec from the reported fit's."""
    return (
        f"The held-out scores are not of this fit, but of {abbreviate_spec(validation.model)}. To "
        "score this fit, validate its own spec."
    )


def _describe_variables(
    result: Result, rotation: Rotation | None, variables: Sequence[object]
) -> Description:
    """Return the association of each variable with the reported components.

    A numeric variable with few distinct values is treated as categorical, as it is in the plots.
    """
    table = {}
    for variable in variables:
        values = align_variable(variable, get_record(result).rows, "by")
        if not is_quantitative(values):
            values = pd.Series(pd.Categorical(values), name=values.name)
        name = "by" if values.name is None else values.name
        table[name] = values.array
    # With a response, the findings are of the unrotated components even if there is a rotation.
    if rotation is not None and result.model.response is None:
        return describe(rotation, table)
    return describe(result, table)


def _check_validation(argument: object, result: Result) -> Validation:
    """Return the argument if it validates the fit's response, and warn if its spec differs."""
    validation = check_instance(argument, Validation, "validation=", "validate")
    if validation.model.response != result.model.response:
        raise SpecError(
            "this validation is of another response than the fit's, or only one of them has a "
            "response. Pass a validation of the fit's own spec."
        )
    if has_different_spec(validation, get_record(result)):
        warn(format_spec_mismatch(validation), RcpcaWarning)
    return validation


def _check_stability(argument: object, result: Result) -> Stability:
    """Return the argument if it is a stability analysis of this fit."""
    analysis = check_instance(argument, Stability, "stability=", "stability")
    check_same_fit(analysis, result, "stability", "stability")
    return analysis


def _check_permutation_test(argument: object, result: Result) -> PermutationTest:
    """Return the argument if it is a permutation test of this fit."""
    test = check_instance(argument, PermutationTest, "permutation=", "permutation_test")
    check_same_fit(test, result, "permutation test", "permutation_test")
    return test
