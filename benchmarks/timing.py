"""Timing that is fair to both sides: warm, interleaved, and the best of several runs."""

import time
from collections.abc import Callable


def best_times(*tasks: Callable[[], object], seconds: float = 2.0) -> list[float]:
    """The shortest time of each task. Taking turns evens out a drifting clock speed."""
    best = [float("inf")] * len(tasks)
    for task in tasks:
        task()
    for _ in range(3):
        for number, task in enumerate(tasks):
            end = time.perf_counter() + seconds / 3
            while True:
                start = time.perf_counter()
                task()
                best[number] = min(best[number], time.perf_counter() - start)
                if time.perf_counter() > end:
                    break
    return best
