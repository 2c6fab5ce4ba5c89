"""The operator of members that end with their own predictions."""

from dafilter._core.operator import ObservationOperator
from dafilter._support.arguments import Array


class Trailing(ObservationOperator):
    """Observes what follows the first `skipped` components."""

    is_linear = True

    def __init__(self, skipped: int) -> None:
        self.skipped = skipped

    def __call__(self, members: Array) -> Array:
        return members[:, self.skipped :]
