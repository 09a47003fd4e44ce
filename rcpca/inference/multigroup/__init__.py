"""rcpca.multigroup: whether the same variables load alike in several groups of rows."""

from rcpca._memory import within_memory
from rcpca._text import count
from rcpca.engine import TooManyComponentsError, solve_groups
from rcpca.errors import ConvergenceWarning, DataError, DataWarning, warn, warn_each
from rcpca.inference.multigroup.groups import read_groups
from rcpca.inference.multigroup.result import Multigroup, alerts
from rcpca.model.settings import engine_settings
from rcpca.spec.model import Model, check_supported, gives, override, tau_super_of, taus_of
from rcpca.spec.parser import parse


@within_memory
def multigroup(spec: str | Model, table: object, by: object, **options: object) -> Multigroup:
    """Find components on which the same variables load alike in several groups of rows.

    A group with the covariance matrix R has the loading l = R w, under
    w'(tau I + (1 - tau) R)w = 1. The weights maximise the sum over the links of |l_g'l_k|^m. Each
    group is centred and scaled on its own, once, and deflated on its own component.

    Parameters
    ----------
    spec
        A spec whose blocks are the groups, such as ``". ~~ . | tau=0.3, scale=true, ncomp=2"``. In
        ``"super ~ ."`` the supergroup has the mean of the groups' R, whatever their sizes.
    table
        One table of the variables, with the rows of all the groups.
    by
        The name of the column that has the groups, or a value for each row.
    **options
        Options of the spec, as for `fit`.

    Returns
    -------
    Multigroup
        Each group's weights, loadings and scores, and the cosines between the loadings.

    Raises
    ------
    DataError
        A group has fewer than three rows, or too few for `ncomp`; or a variable is constant in one.

    References
    ----------
    Tenenhaus, A. and Tenenhaus, M. (2014). Regularized generalized canonical correlation analysis
    for multiblock or multigroup data analysis. European Journal of Operational Research 238,
    391-403.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> groups = rcpca.multigroup(". ~~ . | scale=true", mice["lipid"], mice.metadata["genotype"])
    >>> groups.cosines["comp1"].round(2).to_dict()
    {('ppar', 'wt'): 0.92}
    """
    asked = override(spec if isinstance(spec, Model) else parse(spec), options)
    if asked.options.deflation == "global" and not gives(asked, "deflation"):
        asked = override(asked, {"deflation": "block"})
    check_supported(asked, "multigroup")
    grouped = read_groups(asked, table, by)
    model, widths = grouped.model, [len(grouped.variables)] * len(grouped.groups)
    taus = [float(tau) for tau in taus_of(model)]
    settings = engine_settings(model, taus, float(tau_super_of(model)), widths)
    try:
        components = list(solve_groups(grouped.groups, settings))
    except TooManyComponentsError as error:
        remedy = f"Use ncomp={error.most} or fewer." if error.most else "Link other groups."
        raise DataError(
            f"the linked groups share {count(error.most, 'component')}: any other loadings of "
            f"theirs are exactly orthogonal. {remedy}"
        ) from None
    warn_each(grouped.warnings, DataWarning)
    if sentences := alerts(model, components):
        warn(" ".join(sentences), ConvergenceWarning)
    return Multigroup(grouped, components)
