"""Format 2: the record types of varying noise, gradients and inactive inputs."""

import numpy as np

from emulith._format.records import (
    COUNT,
    FINITE,
    FLAG,
    INDICES,
    REALS,
    SIZE,
    SIZES,
    Entry,
    list_of,
    record,
    require,
    require_shape,
)
from emulith._format.schema import (
    BLOCK,
    BLOCK_FIELDS,
    DOF,
    MODEL,
    SPREAD_BASIS,
    check_basis,
    check_block,
)
from emulith._format.schema_tables import INPUTS
from emulith._gp.gradients.block import GradientBlock
from emulith._gp.gradients.covariance import differentiable
from emulith.structures._auto.weights import CorrelationRoot
from emulith.structures._conditional import ConditionalModel
from emulith.structures._stochastic.model import StochasticModel
from emulith.structures._stochastic.variance import NoiseVariance, side_by_side


def _check_gradients(block: GradientBlock) -> None:
    check_block(block)
    require(differentiable(block.kernel, block.inputs) == block.kernel, "a kernel is out of order")
    runs, axes = block.runs, len(block.factors.positions)
    require_shape(block.metric, axes, axes)
    values = (
        np.array_equal(block.row_runs[:runs], range(runs)) and (block.row_axes[:runs] == -1).all()
    )
    slopes = np.isin(block.row_axes[runs:], range(axes)).all() and (block.row_runs < runs).all()
    require(values and slopes and runs <= block.dense <= len(block.observed), "rows are amiss")


record(
    "gradient block",
    GradientBlock,
    "A Gaussian process for one column's values and derivatives.",
    BLOCK_FIELDS,
    metric=Entry(
        REALS["axes, axes"], "M in the squared distance `d' M d`. It replaces the lengths"
    ),
    row_runs=Entry(INDICES["rows"], "The run of each value, and then of each derivative"),
    row_axes=Entry(
        REALS.where("integers", lambda a: a.dtype.kind == "i")["rows"], "-1 for a value"
    ),
    observed=Entry(REALS["rows"], "Standardised, by the encoded inputs"),
    gradient_noise=Entry(SIZES["axes"], "Variances, relative to the process"),
    discrepancy=Entry(SIZE, "The variance of what the derivatives do not see, likewise"),
    dense=Entry(COUNT, "The leading rows on which the variance rests"),
    weights=Entry(REALS["columns, rows"], "`K^-1 (y - H beta)`"),
    converged=Entry(FLAG, "Whether the solve for the weights did", True),
    check=_check_gradients,
)


def _check_noise(noise: NoiseVariance) -> None:
    if noise.basis is not None:
        check_basis(noise.basis, side_by_side(noise.shapes))


NOISE_VARIANCE = record(
    "noise variance",
    NoiseVariance,
    "A size for each output, times the exponential of a process where it varies.",
    sizes=Entry(SIZES["outputs"], "Standardised"),
    shapes=Entry(list_of(BLOCK)["shapes"], "Processes of the log variance", ()),
    outputs=Entry(list_of(INDICES)["shapes"], "Those of each process", ()),
    basis=Entry(SPREAD_BASIS | None, "Gives the processes' variances", None),
    check=_check_noise,
)
ROOT = record(
    "correlation root",
    CorrelationRoot,
    "A symmetric root of a correlation matrix.",
    floor=Entry(FINITE, "Its multiple of the identity"),
    gains=Entry(REALS["directions"], "What it adds along each direction"),
    directions=Entry(REALS["directions, outputs"], "Orthonormal rows"),
)
record(
    "stochastic model",
    StochasticModel,
    "A model of the noise-free function, with a model of the noise.",
    model=Entry(MODEL, "Its own noise is not used", attribute="inner"),
    noise=Entry(NOISE_VARIANCE, "Of a new run"),
    typical=Entry(SIZES["outputs"], "That variance, averaged over the runs"),
    root=Entry(ROOT, "Of the noise, between outputs"),
    tail_dof=Entry(DOF, "Of Student's t"),
)
record(
    "conditional model",
    ConditionalModel,
    "A model that sees each inactive input at its filler.",
    model=Entry(MODEL, "Of the filled points", attribute="inner"),
    inputs=Entry(INPUTS, "With their conditions"),
)
