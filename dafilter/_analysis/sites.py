"""The pieces of a local analysis, as compiled code takes them."""

import functools
from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._support.arguments import Array, Indices


class Reach(NamedTuple):
    """Point i reaches `targets[starts[i]:starts[i + 1]]`, in rising order, with `weights`."""

    starts: Indices
    targets: Indices
    weights: Array


def everywhere() -> Reach:
    """Stands for no localisation in compiled code."""
    return Reach(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))


class Sites(NamedTuple):
    """The state's distinct positions, and the observations `near` each.

    Site i holds `components[starts[i]:starts[i + 1]]`.
    """

    starts: Indices
    components: Indices
    near: Reach


@functools.lru_cache(maxsize=16)
def one_site(size: int, sensors: int) -> Sites:
    """No localisation: every sensor reaches every component in full."""
    near = Reach(np.array([0, sensors]), np.arange(sensors), np.ones(sensors))
    return Sites(np.array([0, size]), np.arange(size), near)


def with_columns(sites: Sites, hosts: Indices) -> Sites:
    """For a table whose columns lie where the components `hosts` do."""
    site_of = np.empty(len(sites.components), np.intp)
    site_of[sites.components] = np.repeat(np.arange(len(sites.starts) - 1), np.diff(sites.starts))
    counts = np.bincount(site_of[hosts], minlength=len(sites.starts) - 1)
    return Sites(
        np.append(0, counts.cumsum()), np.argsort(site_of[hosts], kind="stable"), sites.near
    )


@jit
def reached(sites: Sites) -> Array:
    """(d,): 1 for the components that some sensor reaches, and 0 for the others."""
    result, near = np.empty(len(sites.components)), sites.near
    for site in range(len(sites.starts) - 1):
        for entry in range(sites.starts[site], sites.starts[site + 1]):
            result[sites.components[entry]] = near.starts[site + 1] > near.starts[site]
    return result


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
def site_misfits(terms: Array, near: Reach, site: int) -> Array:
    """h at a site: the sensors' terms of the negative log-likelihood, weighted by the taper."""
    h = np.zeros(len(terms))
    for i in range(len(terms)):
        for entry in range(near.starts[site], near.starts[site + 1]):
            h[i] += near.weights[entry] * terms[i, near.targets[entry]]
    return h
