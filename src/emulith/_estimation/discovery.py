"""The kernel for a table, where the user left all or part of it to the data."""

from dataclasses import dataclass

from emulith._estimation.search import Search
from emulith._estimation.task import Task
from emulith._tables.schema import Inputs
from emulith.kernels import CompoundSymmetry, Kernel, Matern52, Product


@dataclass(frozen=True)
class Discovery:
    kernel: Kernel
    notes: tuple[str, ...] = ()
    """What was found, in sentences for the summary."""


def plain_kernel(inputs: Inputs) -> Kernel:
    """Where the search starts when no kernel is given."""
    columns = [inputs.categorical[i] for i in inputs.neutral_order if i in inputs.categorical]
    terms: list[Kernel] = [CompoundSymmetry(column.name) for column in columns]
    if inputs.continuous:
        terms.insert(0, Matern52())
    return Product(*terms) if len(terms) > 1 else terms[0]


def needs_discovery(kernel: Kernel, inputs: Inputs, *, given: bool) -> bool:
    return False


def discover(task: Task, search: Search, *, given: bool) -> Discovery:
    """Settle what is open in `task.kernel`. Unless it was `given`, richer ones may replace it."""
    return Discovery(task.kernel)
