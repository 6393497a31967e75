"""Many evaluations, a few at a time."""

from collections.abc import Callable, Iterator

from ..encoding.sampling import weights_of
from ..numerics.devices import is_accelerator, working_devices
from ..progress import Task
from .evaluation import evaluate_problem, summarise
from .evaluation_result import Evaluation
from .problem import Problem
from .solve import solve_exactly

# An accelerator is idle with one small problem, and a CPU is not.
_PROBLEMS_PER_ACCELERATOR = 6


def sweep(
    problem_at: Callable[[int], Problem], count: int, tolerance: float, advance: Task
) -> Iterator[Evaluation]:
    """Evaluate the problems 0 … count − 1. Only enough for every device exist at once, as masks are large."""
    step = len(working_devices()) * (_PROBLEMS_PER_ACCELERATOR if is_accelerator() else 1)
    for start in range(0, count, step):
        problems = [problem_at(index) for index in range(start, min(start + step, count))]
        results: Iterator[Evaluation]
        kinds = {(one.tile, one.filled is None, weights_of(one.mask).shape) for one in problems}
        if problems[0].tile is not None and len(kinds) == 1:
            results = map(summarise, problems, solve_exactly(problems))
        else:
            results = (evaluate_problem(problem, tolerance) for problem in problems)
        for done, result in enumerate(results, start + 1):
            advance(done, count)
            yield result
