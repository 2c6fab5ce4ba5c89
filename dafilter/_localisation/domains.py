"""The pieces of a local analysis: its domains, tile by tile, as compiled code takes them."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.threads import in_parallel
from dafilter._support.arguments import Array, Indices

Result = TypeVar("Result")


class Neighbours(NamedTuple):
    """Point i reaches `targets[starts[i]:starts[i + 1]]`, in rising order, with `weights`."""

    starts: Indices
    targets: Indices
    weights: Array


def everywhere() -> Neighbours:
    """Stands for no localisation in compiled code."""
    return Neighbours(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))


class LocalDomains(NamedTuple):
    """One tile: some of the state's distinct positions, and the observations `near` each.

    Domain i holds `components[starts[i]:starts[i + 1]]`.
    """

    starts: Indices
    components: Indices
    near: Neighbours


class DomainBatches:
    """All the domains. `starts` and `components` are as in `LocalDomains`.

    Tile k has the domains from `edges[k]` on. Their neighbours are `near(k)`, which may search for them
    anew, so that a large state never holds all its pairs.
    """

    def __init__(
        self,
        starts: Indices,
        components: Indices,
        edges: Sequence[int],
        near: Callable[[int], Neighbours],
    ) -> None:
        self.starts, self.components, self.edges, self.near = starts, components, edges, near
        self._sums: dict[int, tuple[Indices, Array]] = {}

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, k: int) -> LocalDomains:
        near = self.near(k)
        if k not in self._sums:
            counts = np.diff(near.starts)
            self._sums[k] = counts, (totals := np.zeros(len(counts)))
            totals[counts > 0] = np.add.reduceat(near.weights, near.starts[:-1][counts > 0])
        return LocalDomains(
            self.starts[self.edges[k] : self.edges[k + 1] + 1], self.components, near
        )

    def __iter__(self) -> Iterator[LocalDomains]:
        return map(self.__getitem__, range(len(self)))

    def each(
        self, work: Callable[[LocalDomains, int, int], Result], seconds: float
    ) -> list[Result]:
        """Call `work(domains, first, stop)` until all domains are done. One takes about `seconds`."""
        if len(self) == 1:
            return in_parallel(functools.partial(work, self[0]), self.edges[1], seconds)

        def whole_batches(first: int, stop: int) -> list[Result]:
            return [work(self[k], 0, self.edges[k + 1] - self.edges[k]) for k in range(first, stop)]

        shares = in_parallel(whole_batches, len(self), seconds * self.edges[1])
        return list(itertools.chain.from_iterable(shares))

    def reached_domains(self) -> Iterator[tuple[int, Indices, Indices, Array]]:
        """Each one's number, components, sensors and tapers."""
        for (starts, components, near), first in zip(self, self.edges, strict=False):
            for domain in np.flatnonzero(np.diff(near.starts)):
                own, span = (
                    slice(*starts[domain : domain + 2]),
                    slice(*near.starts[domain : domain + 2]),
                )
                yield first + int(domain), components[own], near.targets[span], near.weights[span]

    @functools.cached_property
    def counts(self) -> Indices:
        """Of the sensors near each domain."""
        return self._summed(0)

    @functools.cached_property
    def reached(self) -> Array:
        """(d,): 1 for the components that some sensor reaches, and 0 for the others."""
        return self._by_component(self.counts > 0)

    @functools.cached_property
    def cover(self) -> Array:
        """The same, but falling smoothly to 0 with the sum of the tapers."""
        return self._by_component(-np.expm1(-2 * self._summed(1)))

    def _summed(self, which: int) -> Any:
        for k in set(range(len(self))) - self._sums.keys():
            self[k]
        return np.concatenate([self._sums[k][which] for k in range(len(self))])

    def _by_component(self, values: Any) -> Array:
        result = np.empty(len(self.components))
        result[self.components] = np.repeat(values, np.diff(self.starts))
        return result

    def with_columns(self, hosts: Indices) -> "DomainBatches":
        """For a table whose columns lie where the components `hosts` do."""
        domain_of = np.empty(len(self.components), np.intp)
        domain_of[self.components] = np.repeat(np.arange(self.edges[-1]), np.diff(self.starts))
        starts = np.append(0, np.bincount(domain_of[hosts], minlength=self.edges[-1]).cumsum())
        return DomainBatches(
            starts, np.argsort(domain_of[hosts], kind="stable"), self.edges, self.near
        )


def one_batch(starts: Indices, components: Indices, near: Neighbours) -> DomainBatches:
    return DomainBatches(starts, components, [0, len(starts) - 1], lambda _: near)


@functools.lru_cache(maxsize=16)
def one_domain(size: int, sensors: int) -> DomainBatches:
    """No localisation: every sensor reaches every component in full."""
    near = Neighbours(np.array([0, sensors]), np.arange(sensors), np.ones(sensors))
    return one_batch(np.array([0, size]), np.arange(size), near)


@jit
def domain_members(members: Array, domains: LocalDomains, domain: int) -> Array:
    first, count = domains.starts[domain], domains.starts[domain + 1] - domains.starts[domain]
    local = np.empty((len(members), count))
    for i in range(len(members)):
        for k in range(count):
            local[i, k] = members[i, domains.components[first + k]]
    return local


@jit
def store_domain(members: Array, domains: LocalDomains, domain: int, local: Array) -> None:
    """Write back the domain's components, which are the first columns of `local`."""
    first = domains.starts[domain]
    for i in range(len(members)):
        for k in range(domains.starts[domain + 1] - first):
            members[i, domains.components[first + k]] = local[i, k]


@jit
def local_residuals(residuals: Array, near: Neighbours, domain: int) -> Array:
    """Those of the sensors near the domain, as if their variances were divided by the taper."""
    first, count = near.starts[domain], near.starts[domain + 1] - near.starts[domain]
    local = np.empty((len(residuals), count))
    for k in range(count):
        root = np.sqrt(near.weights[first + k])
        for i in range(len(residuals)):
            local[i, k] = root * residuals[i, near.targets[first + k]]
    return local


@jit
def joint_members(members: Array, residuals: Array, domains: LocalDomains, domain: int) -> Array:
    """The domain's members, and then its residuals."""
    x, z = (
        domain_members(members, domains, domain),
        local_residuals(residuals, domains.near, domain),
    )
    joint = np.empty((len(x), x.shape[1] + z.shape[1]))
    for i in range(len(x)):
        for k in range(joint.shape[1]):
            joint[i, k] = x[i, k] if k < x.shape[1] else z[i, k - x.shape[1]]
    return joint


@jit
def local_misfits(terms: Array, near: Neighbours, domain: int) -> Array:
    """h at a domain: the sensors' terms of the negative log-likelihood, weighted by the taper."""
    h = np.zeros(len(terms))
    for i in range(len(terms)):
        for entry in range(near.starts[domain], near.starts[domain + 1]):
            h[i] += near.weights[entry] * terms[i, near.targets[entry]]
    return h
