"""Running one task for each qubit on an executor, whose workers may die."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from typing import TypeVar

from loky import get_reusable_executor

Outcome = TypeVar("Outcome")

# In seconds. Idle workers keep their memory for this long, in case another survey follows.
_IDLE_TIME = 30


def local_workers() -> Executor:
    """Return a reusable pool with one process for each core.

    Unlike the standard library's, loky's pool needs no ``__main__`` guard in the user's script, and
    does not fork a process that has threads.
    """
    return get_reusable_executor(timeout=_IDLE_TIME)


def run_each(
    task: Callable[..., Outcome],
    cases: Sequence[tuple],
    executor: Executor,
    on_progress: Callable[[], object],
) -> list[Outcome | Exception]:
    """Run `task` on each case in an executor, and retry the cases that fail.

    A worker that dies takes other cases with it, and in some pools all of them. So the failed cases
    are sent again together, and then one at a time, so that a case which kills its worker fails
    alone.

    Args:
        task: The function to run. It should return its own errors, as any exception is retried.
        cases: The positional arguments of each call.
        executor: The pool to use. If it breaks, `local_workers` takes its place.
        on_progress: Called whenever a case succeeds.

    Returns:
        For each case in order, its result, or the exception of its third attempt.
    """
    outcomes: dict[int, Outcome | Exception] = {}

    def attempt(places: Sequence[int]) -> list[int]:
        """Run the cases with these indices, and return the indices of those that failed."""
        is_broken = any(isinstance(outcome, BrokenExecutor) for outcome in outcomes.values())
        # A pool of processes is of no use once one of them has died, so ours takes its place.
        pool = local_workers() if is_broken else executor
        futures = {_submitted(pool, task, cases[place]): place for place in places}
        try:
            for future in as_completed(futures):
                try:
                    outcomes[futures[future]] = future.result()
                    on_progress()
                except Exception as error:
                    outcomes[futures[future]] = error
        finally:
            # After Ctrl-C, nobody waits for the rest.
            for future in futures:
                future.cancel()
        return [place for place in places if isinstance(outcomes[place], Exception)]

    for place in attempt(attempt(range(len(cases)))):
        attempt([place])
    return [outcomes[place] for place in range(len(cases))]


def _submitted(executor: Executor, task: Callable, case: tuple) -> Future:
    """Submit one case. If the pool is already broken, return a future that holds that error."""
    try:
        return executor.submit(task, *case)
    except BrokenExecutor as error:
        failed: Future = Future()
        failed.set_exception(error)
        return failed
