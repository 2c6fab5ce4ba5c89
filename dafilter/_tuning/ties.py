"""Whether each component is tied to the sensors by more than chance.

If it is not, every cycle would take a little of its spread, nudge its mean and inflate it. For a
component that the model does not restore, that adds up without end.

A squared correlation r² over N members gives χ² = −(N − 2) log(1 − r²), which is about 1 by chance.
The Bayes factor of a tie that doubles its mean is B = exp(χ² / 4) / √2. A component's *evidence* is
the running mean of log B, with B averaged over its sensors by their tapers. So one firm tie counts,
and so do many weak ones.
"""

import functools

import numpy as np

from dafilter._core.ensemble import Ensemble, is_forecast
from dafilter._core.likelihood import Likelihood
from dafilter._localisation.domains import DomainBatches, LocalDomains, one_domain
from dafilter._numerics.compiled import jit
from dafilter._numerics.intrinsics import at
from dafilter._support.arguments import Array, Mask
from dafilter._tuning import constants
from dafilter._tuning.correlations import (
    MOST_PAIRS,
    can_tell_what_is_read,
    is_read,
    is_static,
    unit_rows,
)

TIES = "ties_by_component"  # in the memory, with these rows:
_EVIDENCE = 0
_CYCLES = 1  # behind that mean

_SCATTER = 2**0.5 / 4  # the standard deviation of log B by chance, for one sensor


class Ties:
    """What this forecast, and those before it, say of each component.

    It takes a model to show which components last, so without a forecast's `origin` all are tied.

    Attributes:
        shares: (d,), from 0 for a component that is tied by chance alone, to 1.
        withholds: some share is under 1.
        is_static: (d,), the model only copies or rescales it.
        memory: the entries from which the next cycle goes on.
    """

    def __init__(
        self,
        prior: Ensemble,
        likelihood: Likelihood,
        residuals: Array,
        domains: DomainBatches | None,
    ) -> None:
        size = prior.members.shape[1]
        self.shares = np.ones(size)
        self.withholds = False
        self.is_static = is_static(prior)
        self.memory: dict[str, Array] = {}
        if not is_forecast(prior) or (domains is None and size * residuals.shape[1] > MOST_PAIRS):
            return
        table = prior.memory[TIES].copy() if TIES in prior.memory else np.zeros((2, size))
        self.memory[TIES] = table
        batches = domains or one_domain(size, residuals.shape[1])
        work = functools.partial(
            _add_evidence,
            prior.members,
            unit_rows(residuals),
            self.is_static,
            table,
            self.shares,
            constants.packed(),
        )
        batches.each(work, 2e-8 * len(residuals))
        is_loose = self.shares < 1
        if np.count_nonzero(is_loose) and domains is None and can_tell_what_is_read(prior.members):
            # No correlation shows that a sensor reads a component as one of many, or as its square.
            self.shares[is_read(likelihood, prior.members, is_loose)] = 1.0
            is_loose = self.shares < 1
        self.withholds = bool(np.count_nonzero(is_loose))


@jit
def _add_evidence(
    members: Array,
    z: Array,
    is_static: Mask,
    table: Array,
    shares: Array,
    tuning: constants.Tuning,
    domains: LocalDomains,
    first_domain: int,
    stop_domain: int,
) -> None:
    """Bring the `table` and the `shares` up to date. `z` has the residuals as `unit_rows`.

    With the margin m = significance · _SCATTER / √(independent cycles), a component's share is
    evidence / m − 1, between 0 and 1. One that moves heals by itself, so it keeps the share 1 until the
    evidence has had the time to show a tie as strong as that of the Bayes factor.
    """
    n = len(members)
    near = domains.near
    x = np.zeros(n)
    bases = np.empty(len(z))
    terms = np.empty(len(z))
    least = np.exp(-(tuning.gross**2) / max(n - 2, 1))  # of 1 − r², at which χ² = gross²
    for domain in range(first_domain, stop_domain):
        first = near.starts[domain]
        stop = near.starts[domain + 1]
        if first == stop:
            continue
        for place in range(domains.starts[domain], domains.starts[domain + 1]):
            k = domains.components[place]
            mean = length = total = tapers = 0.0
            for i in range(n):
                x[i] = members[i, k] - members[0, k]
            for i in range(n):
                mean += x[i] / n
            for i in range(n):
                length += (x[i] - mean) ** 2
            if length == 0:
                continue
            count = stop - first
            for entry in range(count):
                sensor = near.targets[first + entry]
                overlap = 0.0
                for i in range(n):  # z is centred, so x need not be
                    overlap += x[i] * at(z, sensor, i)
                bases[entry] = overlap
            # exp(χ² / 4) is a whole power, which repeated squaring finds for all sensors at once.
            weights = near.weights[first:stop]
            for entry in range(count):
                bases[entry] = np.sqrt(np.sqrt(1 / max(1 - bases[entry] ** 2 / length, least)))
                terms[entry] = weights[entry]
            power = n - 2
            while power > 0:
                for entry in range(count):
                    terms[entry] *= bases[entry] if power % 2 else 1.0
                    bases[entry] *= bases[entry]
                power //= 2
            for entry in range(count):
                total += terms[entry]
                tapers += weights[entry]
            cycles = table[_CYCLES, k] = min(table[_CYCLES, k] + 1, tuning.memory)
            evidence = np.log(total / tapers / np.sqrt(2.0))
            table[_EVIDENCE, k] += (evidence - table[_EVIDENCE, k]) / cycles
            margin = tuning.significance * _SCATTER / np.sqrt(1 + (cycles - 1) / tuning.persistence)
            if is_static[k] or margin < _SCATTER:
                shares[k] = min(max(table[_EVIDENCE, k] / margin - 1, 0.0), 1.0)
