"""The table of docs/accuracy.md: the default filter, told nothing, on smooth fields.

Its rival is the best LETKF of a grid of half-widths, inflations and relaxations, chosen on seeds from
1000 on. Scores are medians over seeds 0 to 19. `HELD_OUT` had no part in the default's design.
"""

import multiprocessing
import sys
import warnings

import beyond_lorenz
import numpy as np
from beyond_lorenz import score, summary
from problems import Problem

import dafilter as da
from dafilter.filters import LETKF, AnchoredKME
from dafilter.models import KuramotoSivashinsky
from dafilter.observations import Gaussian, Subset


def rk4(tendency, x, span, longest):
    steps = max(1, round(span / longest))
    h = span / steps
    for _ in range(steps):
        a = tendency(x)
        b = tendency(x + h / 2 * a)
        c = tendency(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + tendency(x + h * c))
    return x


class Plate(da.AdditiveNoiseModel):
    """Heat on a plate, with a wind. Linear, and far larger than the ensemble."""

    names = ("heat",)
    grid = {"y": np.arange(12.0), "x": np.arange(12.0)}

    def propagate(self, members, t0, t1):
        heat = members.reshape(-1, 12, 12)
        padded = np.pad(heat, ((0, 0), (1, 1), (1, 1)), "edge")
        mixed = padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, 2:]
        return (0.28 * heat + 0.1 * mixed + 0.4 * padded[:, 1:-1, :-2]).reshape(members.shape)


class Waves(da.AdditiveNoiseModel):
    """Model II of Lorenz (2005): a smooth chaotic ring."""

    size = 120
    positions = da.Space(np.arange(120.0), period=120)
    drive = 15.0
    MEAN = sum(np.roll(np.eye(120), k, 1) / (8 if abs(k) == 2 else 4) for k in range(-2, 3))

    def propagate(self, members, t0, t1):
        def tendency(x):
            w = x @ self.MEAN
            carried = (np.roll(w, 4, 1) * np.roll(x, -4, 1)) @ self.MEAN
            return carried - np.roll(w, 8, 1) * np.roll(w, 4, 1) - x + self.drive

        return rk4(tendency, members, t1 - t0, 0.025)


class WrongWaves(Waves):
    drive = 13.0


class Channel(da.AdditiveNoiseModel):
    """Nonlinear shallow water in a ring, stirred by smooth noise. Only its height is observed."""

    size = 160
    positions = da.Space(np.tile(np.arange(80.0), 2), period=80)

    def propagate(self, members, t0, t1):
        def tendency(x):
            height, speed = np.hsplit(x, 2)
            fluxes = np.stack([(1 + 0.1 * height) * speed, height + 0.05 * speed**2], axis=1)
            fields = np.stack([height, speed], axis=1)
            slopes = (np.roll(fluxes, -1, 2) - np.roll(fluxes, 1, 2)) / 2
            mixing = np.roll(fields, -1, 2) - 2 * fields + np.roll(fields, 1, 2)
            return (0.1 * mixing - slopes - 0.02 * fields).reshape(x.shape)

        return rk4(tendency, members, t1 - t0, 0.5)


class Plume(da.AdditiveNoiseModel):
    """A tracer that a vortex carries round a square."""

    names = ("tracer",)
    grid = {"y": np.arange(20.0), "x": np.arange(20.0)}
    Y, X = np.pi * np.indices((20, 20)) / 19

    def propagate(self, members, t0, t1):
        def tendency(tracer):
            p = np.pad(tracer, ((0, 0), (1, 1), (1, 1)), "edge")
            east, west, north, south = (
                p[:, 1:-1, 2:],
                p[:, 1:-1, :-2],
                p[:, 2:, 1:-1],
                p[:, :-2, 1:-1],
            )
            along_x = np.sin(self.X) * np.cos(self.Y) * (east - west) / 2
            along_y = np.cos(self.X) * np.sin(self.Y) * (north - south) / 2
            return along_y - along_x + 0.1 * (east + west + north + south) - 0.43 * tracer

        return rk4(tendency, members.reshape(-1, 20, 20), t1 - t0, 1.0).reshape(members.shape)


def distances(side: int) -> np.ndarray:
    points = np.indices((side, side)).reshape(2, -1).T
    return np.hypot(*(points[:, None] - points).T)


ROUND = abs((np.arange(80) - np.arange(80)[:, None] + 40) % 80 - 40)
STIRRING = np.kron(np.eye(2), 0.02 * np.exp(-((ROUND / 5) ** 2) / 2) + 1e-8 * np.eye(80))
SOURCES = 0.05 * np.exp(-((distances(20) / 3) ** 2) / 2) + 1e-8 * np.eye(400)
WAVES = Waves().propagate(3 + np.sin(np.arange(120.0) ** 2)[None], 0, 10)[0]
FLAME = KuramotoSivashinsky(size=128, dt=0.5)
FRONT = FLAME.propagate(0.1 * np.sin(np.arange(128.0) ** 2)[None], 0, 300)[0]
STATIONS = np.random.default_rng(0).permutation(400)[:30]

# Here `localisation` is the middle of the rival's ladder of half-widths.
# fmt: off
TUNED_ON = {
    "plate": Problem(Plate(noise=0.1 * np.exp(-distances(12) / 3)), Subset(range(3, 144, 13)),
                     Gaussian(0.1), np.zeros(144), 1.0, 1, 200, 20, 4.0),
    "waves": Problem(Waves(), Subset(range(0, 120, 6)), Gaussian(1.0), WAVES, 1.0, 0.05, 300, 15, 28.0),
    "wrong-waves": Problem(WrongWaves(), Subset([*range(0, 60, 2), 75, 90, 105]), Gaussian(1.0),
                           WAVES, 1.0, 0.05, 300, 15, 12.0, Waves()),
}
HELD_OUT = {
    "channel": Problem(Channel(noise=STIRRING), Subset(range(0, 80, 8)), Gaussian(0.05),
                       np.zeros(160), 0.1, 1, 300, 20, 10.0),
    "plume": Problem(Plume(noise=SOURCES), Subset(STATIONS), Gaussian(0.1),
                     np.zeros(400), 0.1, 1, 150, 24, 4.0),
    "flame": Problem(FLAME, Subset(range(0, 128, 3)), Gaussian(0.25), FRONT, 0.01, 1, 400, 16, 24.0),
}
# fmt: on
FIELDS = TUNED_ON | HELD_OUT
beyond_lorenz.PROBLEMS |= FIELDS


def rivals(middle: float) -> dict[str, LETKF]:
    steps = {}
    for half_width in middle * np.array([0.7, 1, 1.4, 2]):
        common = {"localisation": half_width, "rotate": True}
        for x in 1.0, 1.02, 1.05, 1.1:
            steps[f"{half_width:.3g}, inflated {x:g}"] = LETKF(inflation=x, **common)
        for x in 0.3, 0.6, 0.9:
            steps[f"{half_width:.3g}, relaxed {x:g}"] = LETKF(relaxation=x, **common)
    return steps


def row(name: str) -> str:
    warnings.simplefilter("ignore")
    label, rival = min(
        rivals(FIELDS[name].localisation).items(),
        key=lambda pair: np.median([score(name, pair[1], seed)[0] for seed in range(1000, 1003)]),
    )
    rmse, spread, lost = summary(name, AnchoredKME(), range(20))
    other = summary(name, rival, range(20))
    return (
        f"| {name} | {FIELDS[name].members} | {rmse:.3g} | {spread:.2f} | {lost} | {label} | "
        f"{other[0]:.3g} | {other[1]:.2f} | {other[2]} | {rmse / other[0]:.2f} |"
    )


if __name__ == "__main__":
    print(
        "| Problem | N | RMSE | Spread / RMSE | Lost | Best LETKF | RMSE | Spread | Lost | Ratio |"
    )
    with multiprocessing.Pool() as pool:
        for line in pool.imap(row, sys.argv[1:] or FIELDS):
            print(line, flush=True)
