"""Format 2: the record types of tables, continuous kernels, blocks, the default and the emulator.

The names here are the file format, and the classes' own names are not. A renamed attribute needs
only `attribute=`. A new field needs a default, so that earlier files stay valid.
`schema_families.py` and `schema_simulators.py` have the other record types.
"""

import math

import numpy as np

from emulith import kernels, structures
from emulith._arrays import Array
from emulith._emulator.emulator import Fit
from emulith._emulator.failures import Failures
from emulith._emulator.recipe import Recipe
from emulith._emulator.training import Training
from emulith._format.records import (
    ANYTHING,
    COUNT,
    FINITE,
    FLAG,
    FLAGS,
    GAPPY,
    INDICES,
    NUMBER,
    PARAMETERS,
    REALS,
    SIZE,
    SIZES,
    TEXT,
    Entry,
    instance,
    list_of,
    mapping_of,
    record,
    require,
    require_shape,
    row_of,
)
from emulith._gp.block import Block
from emulith._gp.classifier import Classifier
from emulith._gp.exact import ExactBlock
from emulith._gp.noise import Noise
from emulith._gp.trend import Trend
from emulith._tables.coordinates import Coordinates
from emulith._tables.failures import Codes
from emulith._tables.grids import Grids, Scale, Variable
from emulith._tables.outputs import Outputs
from emulith._tables.runs import Runs
from emulith._tables.schema import Categorical, Condition, Continuous, Inputs
from emulith._tables.transforms import Censored, Logit, Power
from emulith.kernels._continuous import Additive
from emulith.kernels._ridge import Ridge
from emulith.structures._auto.average import AverageModel
from emulith.structures._auto.few_runs import FewRuns
from emulith.structures._auto.widths import NearbyErrors, UntestedSpace
from emulith.structures._fixed import NothingToModel
from emulith.structures._latent import LatentModel
from emulith.structures._model import Model

TEXTS, MODEL, BLOCK = list_of(TEXT), instance(Model, "model"), instance(Block, "block")
STRUCTURE = instance(structures.Structure, "structure")
NAMES = TEXTS.where("[distinct text]", lambda names: len(set(names)) == len(names))
ORDER = list_of(COUNT).where("permutation", lambda order: sorted(order) == [*range(len(order))])
POSITIVE = NUMBER.where("number > 0", lambda x: x > 0)
DOF = NUMBER.where("number > 2", lambda dof: dof > 2)

# Tables


def require_levels(inputs: Inputs, points: Array) -> None:
    for i, column in inputs.categorical.items():
        valid = np.isin(points[i], range(len(column.levels))).all()
        require(valid, f"a run has no level of {column.name!r}")


def _check_continuous(column: Continuous) -> None:
    require(0 <= column.high - column.low < np.inf, f"{column.name!r} has no range")
    require(column.low > 0 or not column.logarithmic, f"{column.name!r} has no logarithm")


def _check_inputs(inputs: Inputs) -> None:
    require(len(set(inputs.names)) == len(inputs), "inputs share a name")
    for condition in inputs.conditions:
        absent = np.zeros((len(inputs), len(condition.absent)))
        absent[condition.governor] = condition.absent
        require_levels(inputs, inputs.filled(absent, encoded=False))


def _check_outputs(outputs: Outputs) -> None:
    require(np.isfinite(outputs.centre[outputs.modelled]).all(), "an output has no centre")
    for _, columns in outputs.transforms:
        require((columns < len(outputs)).all(), "a transform is of an output that does not exist")


def _check_grids(grids: Grids) -> None:
    outputs = np.sort(np.concatenate([variable.outputs for variable in grids.variables]))
    require(np.array_equal(outputs, np.arange(len(grids.names))), "the grids miss an output")
    sizes: dict[str, int] = {}
    for variable in grids.variables:
        require((variable.cells < math.prod(variable.shape)).all(), "a cell is off its grid")
        sizes |= zip(variable.dims, variable.shape, strict=True)
    for scale in grids.scales:
        require_shape(np.asarray(scale.values), *(sizes[dim] for dim in scale.dims))


def _check_runs(runs: Runs) -> None:
    require(np.isfinite(runs.points).all(), "a run is not finite")
    require_levels(runs.inputs, runs.settings)


CONTINUOUS = record(
    "continuous",
    Continuous,
    "A numeric input. Encoded points have its range as 0 to 1.",
    name=Entry(TEXT, "The column"),
    low=Entry(FINITE, "The least value in the runs"),
    high=Entry(FINITE, "The greatest"),
    logarithmic=Entry(FLAG, "Whether kernels measure distance in its logarithm", False),
    whole=Entry(FLAG, "Whether proposals and optima keep it a whole number", False),
    check=_check_continuous,
)
CATEGORICAL = record(
    "categorical",
    Categorical,
    "An input with levels. Encoded points have each level's position, which is its code.",
    name=Entry(TEXT, "The column"),
    levels=Entry(NAMES["levels"], "Their names"),
    ordered=Entry(FLAG, "Whether their order has a meaning"),
    counts=Entry(list_of(COUNT)["levels"], "The runs at each level"),
    neutral_order=Entry(ORDER["levels"], "The codes in the order that parameters follow"),
)
CONDITION = record(
    "condition",
    Condition,
    "An input that is inactive at some values of another.",
    position=Entry(COUNT, "Of the input"),
    governor=Entry(COUNT, "The position of the other"),
    absent=Entry(list_of(FINITE), "Those values, in its units or as codes"),
    filler=Entry(FINITE, "What the model sees where the input is inactive, likewise"),
)
INPUTS = record(
    "inputs",
    Inputs,
    "The input columns.",
    columns=Entry(list_of(CONTINUOUS | CATEGORICAL)["inputs"], "In the order of the table"),
    neutral_order=Entry(ORDER["inputs"], "Their positions in the order that parameters follow"),
    conditions=Entry(list_of(CONDITION), "For inputs that are not always active", ()),
    check=_check_inputs,
)
POWER = record(
    "power transform",
    Power,
    "A Box-Cox transform.",
    power=Entry(SIZE, "The exponent, or 0 for the logarithm"),
    ceiling=Entry(POSITIVE, "Above it a logarithm goes on along its tangent", np.inf),
    implicit=Entry(FLAG, "Whether the default chose it unasked", False),
)
LOGIT = record(
    "logit transform",
    Logit,
    "The logit of a value's place between two limits.",
    low=Entry(FINITE, "The lower limit"),
    high=Entry(FINITE, "The upper limit"),
    check=lambda logit: require(0 < logit.high - logit.low < np.inf, "a logit has no range"),
)
CENSORED = record(
    "censoring",
    Censored,
    "A value that is cut off at its bounds.",
    low=Entry(NUMBER, "The lower bound, which may be infinite"),
    high=Entry(NUMBER, "The upper bound, likewise"),
    check=lambda bounds: require(bounds.low < bounds.high, "bounds leave no room"),
)
OUTPUTS = record(
    "outputs",
    Outputs,
    "The output columns. A model sees `(transformed value - centre) / scale`.",
    names=Entry(TEXTS["outputs"], "The columns"),
    centre=Entry(GAPPY["outputs"], "NaN for an output with too few values"),
    scale=Entry(SIZES["outputs"], "0 for an output that is not modelled"),
    transforms=Entry(
        list_of(row_of(POWER | LOGIT | CENSORED, INDICES)), "Each with its outputs", ()
    ),
    check=_check_outputs,
)
COORDINATES = record(
    "coordinates",
    Coordinates,
    "Where outputs lie.",
    axes=Entry(TEXTS["axes"], "Their names"),
    values=Entry(REALS["locations, axes"], "In the user's units"),
    labels=Entry(TEXTS["locations"] | None, "A name for each location", None),
    longitude=Entry(TEXT | None, "The axis that its units show to be longitude", None),
)
ATTRIBUTES = mapping_of(TEXT | NUMBER | list_of(TEXT | NUMBER))
SCALE = record(
    "scale",
    Scale,
    "A coordinate of a grid, or another variable that is the same in every run.",
    name=Entry(TEXT, "As in its file"),
    dims=Entry(NAMES, "Its dimensions"),
    values=Entry(GAPPY | TEXTS, "With a side for each dimension"),
    attrs=Entry(ATTRIBUTES, "Such as its units"),
    dates=Entry(FLAG, "Whether the values are dates or durations in those units", False),
)
VARIABLE = record(
    "variable",
    Variable,
    "A field, or with no dimensions a scalar. Cells that are not listed are masked.",
    name=Entry(TEXT, "As in its file"),
    dims=Entry(NAMES["dims"], "Its dimensions, other than that of the runs"),
    shape=Entry(list_of(COUNT)["dims"], "Their sizes"),
    attrs=Entry(ATTRIBUTES, "Such as its units"),
    cells=Entry(INDICES["cells"], "Flat positions, with the last dimension changing fastest"),
    outputs=Entry(INDICES["cells"], "The output that each of those cells is"),
)
GRIDS = record(
    "grids",
    Grids,
    "The outputs as the cells of named variables.",
    names=Entry(TEXTS, "The outputs"),
    variables=Entry(list_of(VARIABLE), "Between them they have each output once"),
    scales=Entry(list_of(SCALE), "Their coordinates"),
    attrs=Entry(ATTRIBUTES, "Those of the whole file"),
    run=Entry(TEXT, "The dimension or column that told the runs apart"),
    along=Entry(TEXTS, "The columns along which a long table ran"),
    check=_check_grids,
)
CODES = record(
    "failure codes",
    Codes,
    "What stands for a failure among the outputs of any further runs.",
    numbers=Entry(list_of(NUMBER), "Such as -999"),
    words=Entry(TEXTS, "In lower case"),
)
RUNS = record(
    "runs",
    Runs,
    "The training table, in the user's units.",
    inputs=Entry(INPUTS["inputs"], "Its input columns"),
    output_names=Entry(TEXTS["outputs"], "Its output columns"),
    settings=Entry(REALS["inputs, runs"], "With codes for levels"),
    values=Entry(GAPPY["runs, outputs"], "NaN is a gap"),
    noise_sd=Entry(GAPPY["runs, outputs"] | None, "Known noise"),
    labels=Entry(TEXTS["runs"], "What messages call each run"),
    gradients=Entry(GAPPY["runs, outputs, inputs"] | None, "NaN where unknown", None),
    check=_check_runs,
)

# Kernels

BOUNDS = record(
    "bounds",
    kernels.Bounds,
    "Limits for a parameter. A *setting* is these, a number that fixes it, or null.",
    low=Entry(NUMBER, "The lower limit"),
    high=Entry(NUMBER, "The upper limit"),
    check=lambda bounds: bounds.__post_init__(),
)
SETTING = instance(int | float | kernels.Bounds | None, "setting")
PER_INPUT = SETTING | list_of(SETTING) | mapping_of(SETTING)
KERNEL = record("kernel", kernels.Kernel, "Only as the parent of a user's kernel.")
STATIONARY_FIELDS = {
    "columns": Entry(TEXTS, "Empty for all numeric inputs"),
    "form": Entry(TEXT, '"radial" or "product"'),
    "lengths": Entry(PER_INPUT, "In the inputs' units"),
    "warp": Entry(FLAG, "Whether the inputs are warped"),
}
for _name in ("Stationary", "Matern12", "Matern32", "Matern52", "Gaussian"):
    record(
        f"kernel {_name}",
        getattr(kernels, _name),
        "A kernel of distance, with the arguments of its class.",
        STATIONARY_FIELDS,
    )
record(
    "kernel PowerExponential",
    kernels.PowerExponential,
    "A kernel of distance with an exponent.",
    STATIONARY_FIELDS,
    exponent=Entry(PER_INPUT, "Up to 2"),
)
record("kernel Additive", Additive, "Main effects and their interactions.", STATIONARY_FIELDS)
record(
    "kernel Fronts",
    kernels.Fronts,
    "Matérn 5/2 with learnt fronts.",
    STATIONARY_FIELDS,
    count=Entry(COUNT.where("integer ≥ 1", lambda count: count >= 1), "Of the fronts"),
)
for _name in ("Product", "Sum", "ANOVA"):
    record(
        f"kernel {_name}",
        getattr(kernels, _name),
        "A combination of kernels.",
        terms=Entry(list_of(KERNEL)["terms"], "The kernels"),
        weights=Entry(list_of(SETTING)["terms"] | None, "Their relative variances"),
    )
record(
    "kernel Ridge",
    Ridge,
    "Matérn 5/2 along fixed directions through the warped inputs.",
    positions=Entry(list_of(COUNT)["inputs"], "The inputs that it reads"),
    warps=Entry(list_of(FINITE)["inputs"], "The warp of each", attribute="bends"),
    directions=Entry(list_of(list_of(FINITE)["inputs"]), "A row for each direction"),
)

# Blocks

TREND = record(
    "trend",
    Trend,
    "The terms of a mean function, in this order.",
    intercept=Entry(FLAG, "Whether it has a constant"),
    slopes=Entry(list_of(COUNT), "Positions of numeric inputs"),
    offsets=Entry(list_of(row_of(COUNT, COUNT)), "Positions of inputs, each with a level's code"),
)
NOISE = record(
    "noise",
    Noise,
    "Errors that are independent between runs, relative to the process.",
    sd=Entry(SIZE, "Of the part that all runs have in common"),
    known=Entry(SIZES["runs"] | None, "Each run's further variance", None),
    counts=Entry(
        SIZES["runs"] | None, "The replicates behind each, which divide its variance", None
    ),
    recurs=Entry(FLAG, "Whether new runs have the average known part too", True),
)
BLOCK_FIELDS = {
    "label": Entry(TEXT, "What the summary calls it"),
    "kernel": Entry(KERNEL, "Between runs"),
    "inputs": Entry(INPUTS["inputs"], "The columns that the kernel refers to"),
    "trend": Entry(TREND["terms"], "The mean function"),
    "points": Entry(REALS["inputs, runs"], "Encoded"),
    "parameters": Entry(PARAMETERS, "`kernel.*`, `log_noise`, `log_variance`", attribute="theta"),
    "noise": Entry(NOISE, "As fitted"),
    "jitter": Entry(SIZE, "Added to the diagonal so that it factorises"),
    "coefficients": Entry(REALS["columns, terms"], "Of the trend"),
    "variance": Entry(SIZES["columns"], "Of the process"),
    "dof": Entry(DOF, "Of Student's t. Infinite for a Gaussian"),
    "joint": Entry(FLAG, "Whether the columns' covariance is inverse-Wishart"),
    "log_likelihood": Entry(NUMBER, "At the estimate"),
    "freedom": Entry(SIZE, "The effective number of parameters for each column", 0.0),
}


def check_block(block: Block) -> None:
    require_shape(block.nugget, block.runs)
    require_levels(block.inputs, block.points)
    exponents = block.theta[[name.endswith("exponent") for name in block.parameters.names]]
    require(((exponents > 0) & (exponents <= 2)).all(), "an exponent is out of range")


record(
    "exact block",
    ExactBlock,
    "A Gaussian process for the columns of values that share a kernel.",
    BLOCK_FIELDS,
    weights=Entry(REALS["columns, runs"], "`K^-1 (y - H beta)`"),
    check=check_block,
)

# Structures and their models


def _check_latent(model: LatentModel) -> None:
    sizes, columns = [len(b.variance) for b in model.members], np.concatenate(model.columns)
    covered = sorted(columns) == [*range(sum(sizes))] and [*map(len, model.columns)] == sizes
    require(covered, "the blocks do not cover the latent columns")


record("auto", structures.Auto, "The default structure.")
record("shared", structures.Shared, "The structure with one kernel for all outputs.")
record(
    "independent",
    structures.Independent,
    "The structure with a kernel for each output.",
    pooled=Entry(FLAG, "Whether their priors are centred on a shared fit", False),
)
record(
    "constant model",
    NothingToModel,
    "The model of a table in which no output varies.",
    runs=Entry(COUNT, "Their number"),
)
record(
    "latent model",
    LatentModel,
    "Outputs as a linear mix of independent latent columns.",
    name=Entry(TEXT, "Of the structure"),
    blocks=Entry(list_of(BLOCK)["blocks"], "The processes", attribute="members"),
    columns=Entry(list_of(INDICES)["blocks"], "The latent columns of each block"),
    loadings=Entry(REALS["latents, outputs"] | None, "Null if the latents are the outputs", None),
    observed=Entry(FLAGS["blocks, runs"] | None, "Each block's runs. Null for all", None, "seen"),
    log_jacobian=Entry(NUMBER | None, "Of the mixing. Null if there is no likelihood", 0.0),
    notes=Entry(TEXTS, "For the summary", (), "remarks"),
    check=_check_latent,
)
NEARBY = record(
    "nearby errors",
    NearbyErrors,
    "A factor that is a weighted mean over the nearest runs.",
    inputs=Entry(INPUTS["inputs"], "The input columns"),
    positions=Entry(list_of(COUNT)["axes"], "The inputs in which distance is measured"),
    lengths=Entry(SIZES["axes"], "Of each, as a share of its range"),
    points=Entry(REALS["inputs, runs"], "Encoded"),
    sizes=Entry(SIZES["runs, outputs"], "Each run's part in the factor"),
    check=lambda nearby: nearby(nearby.points[:, :1]),
)
UNTESTED = record(
    "untested space",
    UntestedSpace,
    "A variance that grows with distance from the runs.",
    inputs=Entry(INPUTS["inputs"], "The input columns"),
    points=Entry(REALS["inputs, runs"], "Encoded"),
    reach=Entry(NUMBER.where("number ≥ 0", lambda x: x >= 0), "The distance that was tested"),
    coarse=Entry(list_of(COUNT), "Inputs that are untested between their few levels"),
    sd=Entry(SIZE, "The most that it adds, as a standard deviation"),
    check=lambda untested: untested(untested.points[:, :1]),
)
FEW_RUNS = record(
    "few runs",
    FewRuns,
    "Outputs with few runs, each a multiple of a fuller one plus a smooth difference.",
    inputs=Entry(INPUTS["inputs"], "The input columns"),
    points=Entry(REALS["inputs, runs"], "Encoded"),
    outputs=Entry(INDICES["outputs"], "Among the modelled ones"),
    values=Entry(REALS["runs, outputs"], "Standardised"),
    bases=Entry(INDICES["outputs"], "The fuller output of each"),
    base_values=Entry(REALS["runs, outputs"], "As predicted at the runs"),
    same_units=Entry(REALS["outputs"], "The multiple if both were the same quantity"),
    levels=Entry(row_of(COUNT, COUNT, COUNT) | None, "For a level: input, code, fuller code", None),
)
record(
    "average model",
    AverageModel,
    "A mixture of models, with errors correlated between outputs by a symmetric root.",
    names=Entry(TEXTS["members"], "Of the members"),
    members=Entry(list_of(MODEL)["members"], "The first gives the correlation between points"),
    weights=Entry(SIZES["members, outputs"], "Of the mixture"),
    inflation=Entry(SIZES["outputs"], "Widens the mixture"),
    tail_dof=Entry(DOF, "Of Student's t. Infinite for a Gaussian"),
    root_floor=Entry(FINITE, "The root's multiple of the identity"),
    root_gains=Entry(REALS["directions"], "What it adds along each direction"),
    root_directions=Entry(REALS["directions, outputs"], "Orthonormal rows"),
    field=Entry(MODEL | None, "The member that predicts at new locations", None),
    nearby=Entry(NEARBY | None, "Scales the standard deviation from place to place", None),
    untested=Entry(UNTESTED | None, "Adds variance far from the runs", None),
    few_runs=Entry(list_of(FEW_RUNS), "Blended in, in this order", ()),
    notes=Entry(TEXTS, "For the summary", (), "remarks"),
)

# The emulator


def _check_training(training: Training) -> None:
    require((training.rows < len(training.runs)).all(), "the model has runs that the table lacks")
    grids = training.recipe.grids
    require(grids is None or grids.names == training.runs.output_names, "the grids are of others")
    Trend.of(training.recipe.mean, training.runs.inputs)


def _check_emulator(fit: Fit) -> None:
    """Predict once, so that parts that do not fit together fail now and not later."""
    mean = fit.model.mean(np.zeros((len(fit.inputs), 1)))
    valid = mean.shape == (1, len(fit.outputs.modelled)) and np.isfinite(mean).all()
    require(valid and all(fit.model.dof > 2), "the model does not predict its outputs")
    fit.outputs.unscale(mean)
    if fit.training is not None:
        runs = fit.training.runs
        same = (runs.inputs.names, runs.output_names) == (fit.inputs.names, fit.outputs.names)
        require(same, "the runs have other columns than the model")


RECIPE = record(
    "recipe",
    Recipe,
    "The arguments of `fit`, kept for `validate` and `update`.",
    structure=Entry(STRUCTURE, "Between outputs"),
    kernel=Entry(KERNEL | None, "Null if it was left to be chosen"),
    mean=Entry(TEXT | TEXTS, "A form, or the inputs that have terms"),
    noise=Entry(SETTING, "Of the standard deviation. Known noise is in the runs"),
    variance=Entry(SETTING, "Of the process"),
    transform=Entry(SETTING | TEXT | mapping_of(ANYTHING), "For all outputs, or by name"),
    estimation=Entry(TEXT, '"posterior", "reml" or "ml"'),
    restarts=Entry(COUNT | None, "Of the search"),
    solver=Entry(TEXT, '"auto", "exact" or "vecchia"'),
    neighbours=Entry(COUNT, "For the Vecchia solver"),
    coordinates=Entry(COORDINATES | None, "Of the outputs"),
    seed=Entry(COUNT, "Of the search"),
    grids=Entry(GRIDS | None, "The outputs' own dimensions, if they came with any", None),
    missing=Entry(CODES | None, "Null if no codes were named", None),
    noise_form=Entry(TEXT, '"auto", "constant" or "varying"', "auto"),
    check=lambda recipe: recipe.__post_init__(),
)
TRAINING = record(
    "training",
    Training,
    "What an emulator was made from.",
    runs=Entry(RUNS, "As they were given"),
    recipe=Entry(RECIPE, "The options"),
    rows=Entry(INDICES["used"], "The runs that the model has, in its order"),
    log_jacobian=Entry(NUMBER, "Of standardising the outputs"),
    notes=Entry(TEXTS, "For the summary", ()),
    warnings=Entry(TEXTS, "Those that the fit gave", ()),
    settings=Entry(INDICES["used"] | None, "For means of replicates, that of each row", None),
    stochastic=Entry(FLAG, "Whether a replicate would tell something new", False),
    check=_check_training,
)
CLASSIFIER = record(
    "classifier",
    Classifier,
    "A Gaussian process with a probit link.",
    kernel=Entry(KERNEL, "Of the latent process, which has a constant term too"),
    inputs=Entry(INPUTS["inputs"], "The columns that the kernel refers to"),
    points=Entry(REALS["inputs, runs"], "Encoded"),
    parameters=Entry(PARAMETERS, "`kernel.*`, `log_variance`", attribute="theta"),
    precision=Entry(SIZES["runs"], "Of each run's site"),
    weights=Entry(REALS["runs"], "On the covariances with the runs, for the latent mean"),
    check=lambda classifier: require_levels(classifier.inputs, classifier.points),
)
FAILURES = record(
    "failures",
    Failures,
    "The chance that a run gives no output.",
    rate=Entry(SIZE.where("share", lambda x: x <= 1), "Among the runs"),
    classifier=Entry(CLASSIFIER | None, "Null if failures have no region", None),
    log_odds=Entry(FINITE, "Added to the classifier's", 0.0),
    auc=Entry(NUMBER, "The area under its ROC curve, by leave-one-out. NaN without one"),
)
record(
    "emulator",
    Fit,
    "The root of a file.",
    inputs=Entry(INPUTS, "Names, ranges and levels"),
    outputs=Entry(OUTPUTS, "Names, centres, scales and transforms"),
    model=Entry(MODEL, "Of the standardised outputs"),
    training=Entry(TRAINING | None, "Null for a link, or a field at new locations"),
    failures=Entry(FAILURES | None, "Null if no run failed", None, "fitted_failures"),
    check=_check_emulator,
)
