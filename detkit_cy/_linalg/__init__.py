"""Designs, factors and restrictions: linear algebra that knows no particular structure."""

from ._aliasing import unit_columns
from ._arrays import (
    double,
    frozen,
    gram_entries,
    inner,
    inverse_power,
    magnitude,
    norm,
    project_out,
    slabs,
    squares,
    unit_diagonal,
    unit_vectors,
)
from ._basis import Basis
from ._condition import (
    ALARM,
    ROUNDOFF,
    TOLERANCE,
    alarming_error,
    conditions,
    estimate,
    probe,
    unrestricted,
    warn_of_error,
    warn_of_rounding,
    whitened,
)
from ._design import (
    Design,
    as_design,
    for_kernel,
    in_units,
    named_design,
    prepare,
    require_full_rank,
    spell_columns,
    warn_of_design,
)
from ._downdated import Downdated
from ._factor import Factor, StructuredFactor, by_parts, dense_inverse, empty_square, missing
from ._restriction import Restriction, log_density
from ._semidefinite import LARGEST_PIVOTED, pivoted_cholesky
from ._traces import Traces
from ._whitened import Whitened

__all__ = [
    "ALARM",
    "LARGEST_PIVOTED",
    "ROUNDOFF",
    "TOLERANCE",
    "Basis",
    "Design",
    "Downdated",
    "Factor",
    "Restriction",
    "StructuredFactor",
    "Traces",
    "Whitened",
    "alarming_error",
    "as_design",
    "by_parts",
    "conditions",
    "dense_inverse",
    "double",
    "empty_square",
    "estimate",
    "for_kernel",
    "frozen",
    "gram_entries",
    "in_units",
    "inner",
    "inverse_power",
    "log_density",
    "magnitude",
    "missing",
    "named_design",
    "norm",
    "pivoted_cholesky",
    "prepare",
    "probe",
    "project_out",
    "require_full_rank",
    "slabs",
    "spell_columns",
    "squares",
    "unit_columns",
    "unit_diagonal",
    "unit_vectors",
    "unrestricted",
    "warn_of_design",
    "warn_of_error",
    "warn_of_rounding",
    "whitened",
]
