"""A small ocean with land, and a local Kalman update that is worked out cell by cell."""

import numpy as np
import xarray as xr

import dafilter as da

DEPTHS, LATS, LONS = np.array([5.0, 50, 200, 600]), np.arange(44.0, 39, -1), np.arange(177.0, 184)


class Still(da.AdditiveNoiseModel):
    def __init__(self, grid, names=None, noise=None, **attributes):
        vars(self).update(attributes, grid=grid, names=names)
        super().__init__(noise=noise)

    def propagate(self, members, t0, t1):
        return members


def ensemble(members=12, seed=0):
    """It lies across the date line, with descending latitudes. `u` is staggered."""
    rng = np.random.default_rng(seed)
    lons = (LONS + 180) % 360 - 180
    temp = 15 + rng.normal(size=(members, 4, 5, 7)) + 2 * rng.normal(size=(members, 1, 1, 1))
    temp[:, :, :2, :2] = temp[:, 2:, 2, :3] = np.nan
    ssh = 0.1 * temp[:, 0] + 0.05 * rng.normal(size=(members, 5, 7))
    u = np.nanmean(temp, axis=(1, 2, 3))[:, None, None, None] + rng.normal(size=(members, 4, 5, 6))
    return xr.Dataset(
        {
            "temp": (("member", "depth", "lat", "lon"), temp, {"units": "degC"}),
            "ssh": (("member", "lat", "lon"), ssh, {"units": "m"}),
            "u": (("member", "depth", "lat", "lon_u"), u, {"units": "m s-1"}),
        },
        {
            "depth": ("depth", DEPTHS, {"units": "m", "positive": "down"}),
            "lat": ("lat", LATS, {"units": "degrees_north"}),
            "lon": ("lon", lons, {"units": "degrees_east"}),
            "lon_u": ("lon_u", lons[:-1] + 0.5, {"units": "degrees_east"}),
        },
    )


def flat(data):
    return np.hstack(
        [data[name].values.reshape(data.sizes["member"], -1) for name in data.data_vars]
    )


def places(data):
    """(lon, lat, depth) of each value."""
    rows = []
    for field in data.isel(member=0).data_vars.values():
        axes = (
            field["lon_u" if "lon_u" in field.dims else "lon"],
            field.lat,
            field.coords.get("depth", xr.DataArray(5.0)),
        )
        rows.append(
            np.column_stack(
                [axis.broadcast_like(field).transpose(*field.dims).values.ravel() for axis in axes]
            )
        )
    return np.vstack(rows)


def taper(r):
    """Gaspari and Cohn's equation 4.10."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r <= 1, near, np.where(r < 2, far, 0)).clip(0)


def tapers(points, sensors, horizontal, vertical):
    (lon, lat), (east, north) = np.radians(points.T[:2, :, None]), np.radians(sensors.T[:2])
    half = (
        np.sin((lat - north) / 2) ** 2 + np.cos(lat) * np.cos(north) * np.sin((lon - east) / 2) ** 2
    )
    distances = 2 * 6371 * np.arcsin(np.sqrt(half))
    return taper(distances / horizontal) * taper(abs(points[:, 2:] - sensors[:, 2]) / vertical)


def local_kalman(members, predicted, y, noise, weights):
    """Each value's posterior mean and spread. `weights` are (value, sensor)."""
    means, spreads = members.mean(axis=0), members.std(axis=0, ddof=1)
    for k in np.flatnonzero(np.isfinite(means) & (weights > 0).any(axis=1)):
        near = weights[k] > 0
        joint, roots = (
            np.cov(members[:, k], predicted[:, near], rowvar=False),
            np.sqrt(weights[k, near]),
        )
        gain = np.linalg.solve(
            joint[1:, 1:] + noise[np.ix_(near, near)] / np.outer(roots, roots), joint[0, 1:]
        )
        means[k] += gain @ (y - predicted.mean(axis=0))[near]
        spreads[k] = np.sqrt(joint[0, 0] - gain @ joint[0, 1:])
    return means, spreads
