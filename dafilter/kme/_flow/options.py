"""Turn a user's choices into a scheme."""

from dafilter._support.arguments import as_choice, as_count, as_number
from dafilter.kme._flow.scheme import Scheme
from dafilter.kme._kernel_matrices import IMQ_CODE, OTHER_CODE, QUADRATIC_CODE, RBF_CODE
from dafilter.kme._kernels import RBF, InverseMultiquadric, Kernel, Quadratic, has_units

_CODES = {RBF: RBF_CODE, InverseMultiquadric: IMQ_CODE, Quadratic: QUADRATIC_CODE}


def scheme_for(
    kernel: Kernel,
    regularisation: float | None,
    steps: int | None,
    metric: str,
    penalty: str = "identity",
    kalman: bool = False,
    weighted: bool = False,
) -> Scheme:
    code = _CODES.get(type(kernel), OTHER_CODE)
    identity = as_choice(metric, "metric", ("covariance", "identity")) == "identity"
    # The quadratic kernel has no bandwidth, so a given ε is what ties it to the state's units.
    in_state_units = has_units(kernel) or (code == QUADRATIC_CODE and regularisation is not None)
    whiten = not (identity or in_state_units)
    return Scheme(
        kernel=code,
        bandwidth=(getattr(kernel, "bandwidth", None) or 0.0) if code < QUADRATIC_CODE else 0.0,
        regularisation=(
            0.0 if regularisation is None else as_number(regularisation, "regularisation", above=0)
        ),
        steps=0 if steps is None else as_count(steps, "steps", most=1e7),
        whiten=whiten,
        identity_metric=identity or whiten,
        kernel_penalty=as_choice(penalty, "penalty", ("identity", "kernel")) == "kernel",
        kalman=kalman,
        may_anchor=not weighted,
    )
