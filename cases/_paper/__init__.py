"""The experiments of Wang and Nüsken, *Measure transport with kernel mean embeddings* (2024).

Each takes an `Effort`, and returns a figure and the table behind it.
"""

from dafilter.cases._paper import constants, filtering, toys

EXPERIMENTS = {
    "toys": toys.toys,
    "log-z-dimension": constants.by_dimension,
    "log-z-members": constants.by_members,
    "log-z-bandwidth": constants.by_bandwidth,
    "log-z-steps": constants.by_steps,
    "lorenz63-kmed": filtering.kmed_grid,
    "lorenz63-kakmed": filtering.kakmed_grid,
    "lorenz63-rivals": filtering.rivals_grid,
    "lorenz63-trajectory": filtering.lorenz63_trajectory,
    "lorenz96-grid": filtering.lorenz96_grid,
    "lorenz96-trajectory": filtering.lorenz96_trajectory,
}
