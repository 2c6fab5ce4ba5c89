"""Kernel mean embeddings: kernels, the flow from prior to posterior, and the score estimator."""

from dafilter._support.spelling import suggest_arguments
from dafilter.kme._kernels import RBF, InverseMultiquadric, Kernel, Quadratic, Sum
from dafilter.kme._score import estimate_score

__all__ = ["RBF", "InverseMultiquadric", "Kernel", "Quadratic", "Sum", "estimate_score"]
suggest_arguments(globals(), __all__)
