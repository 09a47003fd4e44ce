"""The files as a spec takes them: its blocks, the columns beside them, and their rows matched."""

import argparse
from collections.abc import Mapping
from typing import NamedTuple, Self

import pandas as pd

from rcpca.cli.files import read_inputs
from rcpca.cli.inputs import Inputs
from rcpca.data.blocks import Blocks
from rcpca.data.containers import Tables, UserData
from rcpca.data.encode.tables import encode
from rcpca.data.select.by_spec import check_names, select
from rcpca.errors import DataError, SpecError
from rcpca.fitting import reading_spec
from rcpca.inference.parameter_grid import Grid, axes_of
from rcpca.io.remedies.attempt import Attempt
from rcpca.spec.model import Model, excluded_from, named_beside, override, supports, terms_of
from rcpca.spec.parser import parse


class Selection(NamedTuple):
    """What was read, what a fit is to be given, and what the spec takes of that."""

    inputs: Inputs
    data: UserData
    by: list[pd.Series]
    model: Model
    tables: Tables


def select_data(
    grid: Mapping[str, object], arguments: argparse.Namespace, attempt: Attempt
) -> Selection:
    """Read the files for the spec, which any `grid` of values to try completes."""
    names = _Names.of(arguments.spec)
    inputs = read_inputs(arguments, attempt, names.stays_whole, named=names.whole)
    if inputs is None:
        raise DataError("there is no data. Name its files after the spec, or try --dataset wine.")
    return select_from(inputs, arguments, arguments.spec, grid)


def select_from(
    inputs: Inputs,
    arguments: argparse.Namespace,
    spec: str,
    grid: Mapping[str, object] | None = None,
) -> Selection:
    """Take what a spec names, and refuse it if its rows do not meet."""
    names, flags = _Names.of(spec), dict.fromkeys(arguments.by, "--by")
    by = [inputs.column(name, "--by") for name in flags]
    if groups := getattr(arguments, "groups", None):
        flags.setdefault(groups, "--groups")
    # A file beside a spec that defines its blocks is one flat table, not a block for '.' to take.
    is_flat = len(inputs.blocks) == 1 and names.defines_blocks
    if not names.defines_blocks:
        for name, flag in flags.items():
            inputs.set_aside(name, flag, names.spared(inputs))
    read = [name for name, block in inputs.blocks.items() if not isinstance(block, DataError)]
    inputs.pass_over_asides(names.any_way if names.has_dot else [*names.any_way, *read])
    data = inputs.as_data(is_flat)
    with reading_spec(spec, data, {}) as (asked, _):
        model, tables = select(_first_candidate(asked, grid or {}, data), data)
    beside = [*flags, *(name for _, name in named_beside(model))]
    if model.response is not None and model.response not in inputs.blocks:
        beside.append(model.response)
    inputs.match(tables.blocks, beside, model.options.na)
    return Selection(inputs, data, by, model, tables)


def _first_candidate(asked: Model, grid: Mapping[str, object], data: UserData) -> Model:
    if not any(grid.values()):
        return asked
    check_names(asked, data)
    axes = [axis._replace(values=axis.values[:1]) for axis in axes_of(grid)]
    return Grid.of(asked, axes, list(data.blocks)).models[0]


def encoded(selection: Selection) -> Blocks:
    """Return the blocks as numbers. Gaps are no fault here, if the model could fill them."""
    model = selection.model
    if supports(model, "na=impute"):
        model = override(model, {"na": "impute"})
    return encode(selection.tables, model, dense_for=None)


class _Names(NamedTuple):
    """What a spec says of the data, which decides how its files are taken."""

    whole: tuple[str, ...] = ()
    any_way: tuple[str, ...] = ()
    response: str | None = None
    defines_blocks: bool = False
    has_dot: bool = False

    @classmethod
    def of(cls, spec: str) -> Self:
        try:
            model = parse(spec)
        except SpecError:
            return cls()  # fit will say so, with advice from the data's names
        terms = {term.name.text: term for term in terms_of(model) if term.name}
        whole = tuple(name for name, term in terms.items() if not term.selections)
        beside = [name.text for name in excluded_from(model)] + [n for _, n in named_beside(model)]
        # A bare response may be a column.
        defines_blocks = len(whole) < len(terms) and set(whole) <= {model.response}
        has_dot = any(term.name is None and not term.selections for term in terms_of(model))
        return cls(whole, (*terms, *beside), model.response, defines_blocks, has_dot)

    def stays_whole(self, name: str, frame: pd.DataFrame) -> bool:
        """Whether the spec needs a table with two header rows as one."""
        blocks, variables = (frame.columns.get_level_values(k) for k in (0, 1))
        is_named = name in self.any_way and name not in blocks
        return is_named or (self.defines_blocks and variables.is_unique)

    def spared(self, inputs: Inputs) -> list[str]:
        """Return the blocks that keep a column although --by names it: the spec asks for it."""
        return [
            name
            for name in self.any_way
            if isinstance(block := inputs.blocks.get(name), pd.DataFrame)
            and (block.shape[1] == 1 or name == self.response)
        ]
