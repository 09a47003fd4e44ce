"""Loading a subcommand's data, and selecting from it the blocks and columns that a spec names."""

import argparse
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Self

import pandas as pd

from rcpca import datasets
from rcpca.cli.files import Expectations, InputFiles
from rcpca.cli.inputs import Inputs, combine_tables
from rcpca.data.blocks import Blocks
from rcpca.data.containers import SelectedTables, UserData
from rcpca.data.encoding import encode
from rcpca.data.selection import check_block_names, select_tables
from rcpca.errors import DataError, SpecError
from rcpca.fitting import parse_inputs
from rcpca.inference.parameter_grid import ParameterGrid, parse_axes
from rcpca.spec.model import (
    Model,
    get_covariate_references,
    get_excluded_blocks,
    get_terms,
    is_supported,
    override_options,
)
from rcpca.spec.parser import parse


def has_data(arguments: argparse.Namespace) -> bool:
    """Return True if the arguments name files or a bundled data set."""
    return bool(arguments.files or arguments.dataset)


@contextmanager
def load_inputs(
    arguments: argparse.Namespace,
    expectations: Expectations,
    dry_run: Callable[[Inputs, argparse.Namespace], object],
) -> Iterator[Inputs]:
    """Load the files or the bundled data set, for use in a `with` block.

    If the files are refused, here or in that block, the error gets any flags that would help.
    `dry_run` is called only then, to test such flags: it uses the data as the subcommand would,
    short of fitting and writing.
    """
    if arguments.dataset:
        yield _load_dataset(arguments)
        return

    files = InputFiles(arguments, expectations)
    inputs = None
    try:
        inputs = combine_tables(files, files.collect_blocks())
        yield inputs
    except (DataError, SpecError) as error:
        from rcpca.cli.remedies import add_flag_remedies

        raise add_flag_remedies(error, files, inputs, dry_run) from None


def _load_dataset(arguments: argparse.Namespace) -> Inputs:
    """Load the bundled data set that --dataset names."""
    if arguments.files or arguments.reading or arguments.metadata or arguments.by_position:
        raise DataError(
            "--dataset takes the place of files and their flags; give one or the other."
        )
    dataset = datasets.load(arguments.dataset)
    return Inputs(dict(dataset), dataset.metadata)


@dataclass(frozen=True)
class SpecExpectations(Expectations):
    """What a spec says about the data, which decides how the files become blocks.

    Attributes
    ----------
    block_names : the names of the terms that take a whole table.
    all_names : every name in the spec: terms, removed blocks, groups, covariates and so on.
    defines_blocks : whether the terms select their columns from one flat table.
    has_dot : whether the term `.` takes all the other blocks.
    """

    block_names: tuple[str, ...] = ()
    all_names: tuple[str, ...] = ()
    response: str | None = None
    defines_blocks: bool = False
    has_dot: bool = False

    @classmethod
    def from_spec(cls, spec: str) -> Self:
        """Return what a spec expects; nothing, if it does not parse."""
        try:
            model = parse(spec)
        except SpecError:
            return cls()  # the fit will report it, with advice based on the data's names
        terms = {term.name.text: term for term in get_terms(model) if term.name}
        block_names = tuple(name for name, term in terms.items() if not term.selections)
        removed_names = [name.text for name in get_excluded_blocks(model)]
        option_names = [name for _, name in get_covariate_references(model)]
        # A response without a selection may be a column of the flat table.
        defines_blocks = len(block_names) < len(terms) and set(block_names) <= {model.response}
        has_dot = any(term.name is None and not term.selections for term in get_terms(model))
        all_names = (*terms, *removed_names, *option_names)
        return cls(block_names, all_names, model.response, defines_blocks, has_dot)

    def is_block_name(self, name: str) -> bool:
        """Return True if a term of the spec takes the whole table of this name."""
        return name in self.block_names

    def is_one_block(self, name: str, frame: pd.DataFrame) -> bool:
        """Return True if the spec names a table with two header rows, or selects columns of it."""
        blocks = frame.columns.get_level_values(0)
        variables = frame.columns.get_level_values(1)
        is_named = name in self.all_names and name not in blocks
        return is_named or (self.defines_blocks and variables.is_unique)

    def find_protected_blocks(self, inputs: Inputs) -> list[str]:
        """Return the blocks that the spec needs intact, even if --by names one of their columns."""
        return [
            name
            for name, frame in inputs.frames.items()
            if name in self.all_names and (frame.shape[1] == 1 or name == self.response)
        ]


class SelectedData(NamedTuple):
    """The data for one spec.

    Attributes
    ----------
    data : what to pass to `fit`.
    by : the columns that --by names.
    model : the spec, resolved for this data.
    tables : the tables that the model takes from the data.
    """

    data: UserData
    by: list[pd.Series]
    model: Model
    tables: SelectedTables


def select_data(
    inputs: Inputs,
    arguments: argparse.Namespace,
    spec: str,
    grid: Mapping[str, object] | None = None,
) -> SelectedData:
    """Select what a spec names from the inputs, and check that the rows match.

    `grid` has any values to try in tuning, without which the spec may be incomplete.
    """
    expectations = SpecExpectations.from_spec(spec)
    flag_by_column = dict.fromkeys(arguments.by, "--by")
    by = [inputs.get_column(name, "--by") for name in flag_by_column]
    groups = getattr(arguments, "groups", None)
    if groups:
        flag_by_column.setdefault(groups, "--groups")

    # If the spec defines its blocks, a single file is one flat table, not a block for '.' to take.
    is_flat = len(inputs.blocks) == 1 and expectations.defines_blocks
    if not expectations.defines_blocks:
        for name, flag in flag_by_column.items():
            inputs.move_to_metadata(name, flag, expectations.find_protected_blocks(inputs))
    if expectations.has_dot:
        inputs.drop_auxiliary_sheets(keep=expectations.all_names)
    else:
        inputs.drop_auxiliary_sheets(keep=[*expectations.all_names, *inputs.frames])

    data = inputs.to_user_data(is_flat)
    with parse_inputs(spec, data, {}) as (requested, _):
        model, tables = select_tables(_make_first_candidate(requested, grid or {}, data), data)
    other_columns = [*flag_by_column, *(name for _, name in get_covariate_references(model))]
    if model.response is not None and model.response not in inputs.blocks:
        other_columns.append(model.response)
    inputs.check_row_match(tables.blocks, other_columns, model.options.na)
    return SelectedData(data, by, model, tables)


def _make_first_candidate(requested: Model, grid: Mapping[str, object], data: UserData) -> Model:
    """Return the model with the first value of each option that is tuned."""
    if not any(grid.values()):
        return requested
    check_block_names(requested, data)
    axes = [axis._replace(values=axis.values[:1]) for axis in parse_axes(grid)]
    return ParameterGrid.from_axes(requested, axes, list(data.blocks)).models[0]


def encode_selected(selected: SelectedData) -> Blocks:
    """Encode the selected blocks as numbers. Missing values pass if the model could impute them."""
    model = selected.model
    if is_supported(model, "na=impute"):
        model = override_options(model, {"na": "impute"})
    return encode(selected.tables, model, dense_reason=None)
