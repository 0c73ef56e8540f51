"""From the arguments of a grouped study to the `Groups` of its scenarios."""

import itertools
from collections.abc import Iterable

from zkjax import limits
from zkjax.errors import InputError
from zkjax.studies.covariates import Covariates, CovariatesArgument
from zkjax.studies.groups.plan import Groups
from zkjax.studies.groups.sizes import GroupSizes
from zkjax.studies.specification import Specification

_DEFAULT_COLUMN = "group"


def _column_of(specifications: Iterable[Specification]) -> str:
    """Return the name that the formulas give to the groups, or raise `InputError` unless they agree on one."""
    factors = sorted({specification.factor for specification in specifications} - {()})
    names = [":".join(factor) for factor in factors]
    if len(factors) > 1 or any(len(factor) > 1 for factor in factors):
        raise InputError(f"a study has one column of groups, but its formulas name {' and '.join(names)}")
    if names == ["y"]:
        raise InputError("'y' is the column of the drawn counts: give the groups another name")
    return names[0] if names else _DEFAULT_COLUMN


def require_no_groups(specifications: Iterable[Specification], group_size: object, group_covariates: object) -> None:
    """Raise `InputError` if a study without `groups` has anything that needs them."""
    if group_size is not None or group_covariates is not None:
        raise InputError("group_size and group_covariates need groups=, the number of groups, in place of n")
    if any(specification.factor for specification in specifications):
        raise InputError("a formula has random effects, so give groups= and group_size= in place of n")


def grid_of_groups(
    counts: list[int],
    sizes: list[GroupSizes],
    covariates: CovariatesArgument | None,
    specifications: Iterable[Specification],
) -> list[Groups]:
    """Return the groups for each combination of a size and a number. The number varies fastest."""
    if isinstance(covariates, list):
        raise InputError("group_covariates is one dict, frame or function: only covariates may be a list of them")
    limits.require_within("the number of scenarios", len(counts) * len(sizes), limits.SCENARIOS)
    column = _column_of(specifications)
    of_groups = None if covariates is None else Covariates.of(covariates)
    return [Groups(column, count, rule, of_groups) for rule, count in itertools.product(sizes, counts)]
