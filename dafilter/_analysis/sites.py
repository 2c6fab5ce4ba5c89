"""The pieces of a local analysis: its sites, tile by tile, as compiled code takes them."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.threads import in_parallel
from dafilter._support.arguments import Array, Indices

Result = TypeVar("Result")


class Reach(NamedTuple):
    """Point i reaches `targets[starts[i]:starts[i + 1]]`, in rising order, with `weights`."""

    starts: Indices
    targets: Indices
    weights: Array


def everywhere() -> Reach:
    """Stands for no localisation in compiled code."""
    return Reach(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))


class Sites(NamedTuple):
    """One tile: some of the state's distinct positions, and the observations `near` each.

    Site i holds `components[starts[i]:starts[i + 1]]`.
    """

    starts: Indices
    components: Indices
    near: Reach


class Tiles:
    """All the sites. `starts` and `components` are as in `Sites`.

    Tile k has the sites from `edges[k]` on. Their neighbours are `near(k)`, which may search for them
    anew, so that a large state never holds all its pairs.
    """

    def __init__(
        self,
        starts: Indices,
        components: Indices,
        edges: Sequence[int],
        near: Callable[[int], Reach],
    ) -> None:
        self.starts, self.components, self.edges, self.near = starts, components, edges, near
        self._sums: dict[int, tuple[Indices, Array]] = {}

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, k: int) -> Sites:
        near = self.near(k)
        if k not in self._sums:
            counts = np.diff(near.starts)
            self._sums[k] = counts, (totals := np.zeros(len(counts)))
            totals[counts > 0] = np.add.reduceat(near.weights, near.starts[:-1][counts > 0])
        return Sites(self.starts[self.edges[k] : self.edges[k + 1] + 1], self.components, near)

    def __iter__(self) -> Iterator[Sites]:
        return map(self.__getitem__, range(len(self)))

    def each(self, work: Callable[[Sites, int, int], Result], seconds: float) -> list[Result]:
        """Call `work(sites, first, stop)` until all sites are done. One takes about `seconds`."""
        if len(self) == 1:
            return in_parallel(functools.partial(work, self[0]), self.edges[1], seconds)

        def whole_tiles(first: int, stop: int) -> list[Result]:
            return [work(self[k], 0, self.edges[k + 1] - self.edges[k]) for k in range(first, stop)]

        shares = in_parallel(whole_tiles, len(self), seconds * self.edges[1])
        return list(itertools.chain.from_iterable(shares))

    def reached_sites(self) -> Iterator[tuple[int, Indices, Indices, Array]]:
        """Each one's number, components, sensors and tapers."""
        for (starts, components, near), first in zip(self, self.edges, strict=False):
            for site in np.flatnonzero(np.diff(near.starts)):
                own, span = slice(*starts[site : site + 2]), slice(*near.starts[site : site + 2])
                yield first + int(site), components[own], near.targets[span], near.weights[span]

    @functools.cached_property
    def counts(self) -> Indices:
        """Of the sensors near each site."""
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

    def with_columns(self, hosts: Indices) -> "Tiles":
        """For a table whose columns lie where the components `hosts` do."""
        site_of = np.empty(len(self.components), np.intp)
        site_of[self.components] = np.repeat(np.arange(self.edges[-1]), np.diff(self.starts))
        starts = np.append(0, np.bincount(site_of[hosts], minlength=self.edges[-1]).cumsum())
        return Tiles(starts, np.argsort(site_of[hosts], kind="stable"), self.edges, self.near)


def one_tile(starts: Indices, components: Indices, near: Reach) -> Tiles:
    return Tiles(starts, components, [0, len(starts) - 1], lambda _: near)


@functools.lru_cache(maxsize=16)
def one_site(size: int, sensors: int) -> Tiles:
    """No localisation: every sensor reaches every component in full."""
    near = Reach(np.array([0, sensors]), np.arange(sensors), np.ones(sensors))
    return one_tile(np.array([0, size]), np.arange(size), near)


@jit
def site_members(members: Array, sites: Sites, site: int) -> Array:
    first, count = sites.starts[site], sites.starts[site + 1] - sites.starts[site]
    local = np.empty((len(members), count))
    for i in range(len(members)):
        for k in range(count):
            local[i, k] = members[i, sites.components[first + k]]
    return local


@jit
def store_site(members: Array, sites: Sites, site: int, local: Array) -> None:
    """Write back the site's components, which are the first columns of `local`."""
    first = sites.starts[site]
    for i in range(len(members)):
        for k in range(sites.starts[site + 1] - first):
            members[i, sites.components[first + k]] = local[i, k]


@jit
def site_residuals(residuals: Array, near: Reach, site: int) -> Array:
    """Those of the sensors near the site, as if their variances were divided by the taper."""
    first, count = near.starts[site], near.starts[site + 1] - near.starts[site]
    local = np.empty((len(residuals), count))
    for k in range(count):
        root = np.sqrt(near.weights[first + k])
        for i in range(len(residuals)):
            local[i, k] = root * residuals[i, near.targets[first + k]]
    return local


@jit
def site_joint(members: Array, residuals: Array, sites: Sites, site: int) -> Array:
    """The site's members, and then its residuals."""
    x, z = site_members(members, sites, site), site_residuals(residuals, sites.near, site)
    joint = np.empty((len(x), x.shape[1] + z.shape[1]))
    for i in range(len(x)):
        for k in range(joint.shape[1]):
            joint[i, k] = x[i, k] if k < x.shape[1] else z[i, k - x.shape[1]]
    return joint


@jit
def site_misfits(terms: Array, near: Reach, site: int) -> Array:
    """h at a site: the sensors' terms of the negative log-likelihood, weighted by the taper."""
    h = np.zeros(len(terms))
    for i in range(len(terms)):
        for entry in range(near.starts[site], near.starts[site + 1]):
            h[i] += near.weights[entry] * terms[i, near.targets[entry]]
    return h
