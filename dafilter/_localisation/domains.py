"""Local domains: the groups of components that every observation reaches alike."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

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
    """Some local domains, and the observations near each. Numba's functions can take it as it is.

    A local domain is a set of components that every observation reaches alike, such as the values at
    one position.

    Attributes:
        starts, components: domain i holds the columns `components[starts[i]:starts[i + 1]]`.
        near: its observations are `near.targets[near.starts[i]:near.starts[i + 1]]`, in rising order.
            The same entries of `near.weights` are their tapers, which are at most 1.
    """

    starts: Indices
    components: Indices
    near: Neighbours

    def reached(self) -> Iterator[tuple[Indices, Indices, Array]]:
        """The columns, the observations and their tapers, for each domain that has observations."""
        for domain in _numbers_reached(self):
            yield _contents(self, domain)


def _numbers_reached(domains: LocalDomains) -> list[int]:
    return np.flatnonzero(np.diff(domains.near.starts)).tolist()


def _contents(domains: LocalDomains, domain: int) -> tuple[Indices, Indices, Array]:
    near = domains.near
    columns = domains.components[domains.starts[domain] : domains.starts[domain + 1]]
    entries = slice(near.starts[domain], near.starts[domain + 1])
    return columns, near.targets[entries], near.weights[entries]


class DomainBatches:
    """All the local domains of a state. `starts` and `components` are as in `LocalDomains`.

    Batch k has the domains from `edges[k]` on. Their neighbours are `near(k)`, which may search for
    them anew, so that a large state never holds all its pairs.
    """

    def __init__(
        self,
        starts: Indices,
        components: Indices,
        edges: Sequence[int],
        near: Callable[[int], Neighbours],
    ) -> None:
        self.starts = starts
        self.components = components
        self.edges = edges
        self.near = near
        self._counts: dict[int, Indices] = {}  # noted in passing, to spare a second search

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, batch: int) -> LocalDomains:
        near = self.near(batch)
        if batch not in self._counts:
            self._counts[batch] = np.diff(near.starts)
        starts = self.starts[self.edges[batch] : self.edges[batch + 1] + 1]
        return LocalDomains(starts, self.components, near)

    def __iter__(self) -> Iterator[LocalDomains]:
        return map(self.__getitem__, range(len(self)))

    def each(
        self, work: Callable[[LocalDomains, int, int], Result], seconds: float
    ) -> list[Result]:
        """Call `work(batch, first, stop)` until all domains are done, in threads if that pays.

        One domain takes about `seconds`.
        """
        if len(self) == 1:
            return in_parallel(functools.partial(work, self[0]), self.edges[1], seconds)

        def whole_batches(first: int, stop: int) -> list[Result]:
            return [work(self[k], 0, self.edges[k + 1] - self.edges[k]) for k in range(first, stop)]

        shares = in_parallel(whole_batches, len(self), seconds * self.edges[1])
        return list(itertools.chain.from_iterable(shares))

    def reached_domains(self) -> Iterator[tuple[int, Indices, Indices, Array]]:
        """The number, components, observations and tapers of each domain that has observations."""
        for batch, first in zip(self, self.edges, strict=False):
            for domain in _numbers_reached(batch):
                yield first + domain, *_contents(batch, domain)

    @functools.cached_property
    def counts(self) -> Indices:
        """The number of observations near each domain."""
        for batch in range(len(self)):
            if batch not in self._counts:
                self._counts[batch] = np.diff(self.near(batch).starts)
        return np.concatenate([self._counts[batch] for batch in range(len(self))])

    @functools.cached_property
    def reached(self) -> Array:
        """(d,): 1 for the components that some observation reaches, and 0 for the others."""
        result = np.empty(len(self.components))
        result[self.components] = np.repeat(self.counts > 0, np.diff(self.starts))
        return result

    def with_columns(self, hosts: Indices) -> "DomainBatches":
        """For a table whose columns lie where the components `hosts` do."""
        count = self.edges[-1]
        domain_of_component = np.empty(len(self.components), np.intp)
        domain_of_component[self.components] = np.repeat(np.arange(count), np.diff(self.starts))
        domain_of_column = domain_of_component[hosts]
        starts = np.append(0, np.bincount(domain_of_column, minlength=count).cumsum())
        columns = np.argsort(domain_of_column, kind="stable")
        return DomainBatches(starts, columns, self.edges, self.near)


def one_batch(starts: Indices, components: Indices, near: Neighbours) -> DomainBatches:
    return DomainBatches(starts, components, [0, len(starts) - 1], lambda _: near)


@functools.lru_cache(maxsize=16)
def one_domain(size: int, observations: int) -> DomainBatches:
    """No localisation: every observation reaches every component in full."""
    near = Neighbours(np.array([0, observations]), np.arange(observations), np.ones(observations))
    return one_batch(np.array([0, size]), np.arange(size), near)


@jit
def domain_members(members: Array, domains: LocalDomains, domain: int) -> Array:
    """A copy of the domain's columns."""
    first = domains.starts[domain]
    count = domains.starts[domain + 1] - first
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
    """√taper × residual for the domain's observations, as if their variances were divided by it."""
    first = near.starts[domain]
    count = near.starts[domain + 1] - first
    local = np.empty((len(residuals), count))
    for k in range(count):
        root = np.sqrt(near.weights[first + k])
        for i in range(len(residuals)):
            local[i, k] = root * residuals[i, near.targets[first + k]]
    return local


@jit
def joint_members(members: Array, residuals: Array, domains: LocalDomains, domain: int) -> Array:
    """The domain's members, and then its residuals."""
    x = domain_members(members, domains, domain)
    z = local_residuals(residuals, domains.near, domain)
    joint = np.empty((len(x), x.shape[1] + z.shape[1]))
    for i in range(len(x)):
        for k in range(joint.shape[1]):
            joint[i, k] = x[i, k] if k < x.shape[1] else z[i, k - x.shape[1]]
    return joint


@jit
def local_misfits(terms: Array, near: Neighbours, domain: int) -> Array:
    """h = Σ taper × term, over the domain's observations: its negative log-likelihood."""
    h = np.zeros(len(terms))
    for i in range(len(terms)):
        for entry in range(near.starts[domain], near.starts[domain + 1]):
            h[i] += near.weights[entry] * terms[i, near.targets[entry]]
    return h
