"""Every constant with which dafilter tunes itself."""

from typing import NamedTuple


class Tuning(NamedTuple):
    brief: float = 10.0
    recent: float = 30.0
    lasting: float = 200.0
    persistence: float = 6.0
    chance_level: float = 4.0
    significance: float = 3.0
    faint: float = 0.02
    steady: float = 0.03
    clear: float = 0.25
    firm: float = 0.5
    observed: float = 0.8
    inert: float = 8.0
    given_back: float = 1.5
    held_back: float = 0.3
    inflation_per_coupling: float = 4.0
    inflation_rate: float = 0.003
    local_rate: float = 0.005
    offset_memory: float = 500.0
    boost: float = 5.0
    largest_score: float = 3.0
    sensor_score: float = 5.0
    highest_factor: float = 6.0
    sampling_loss: float = 0.5
    firmness: float = 1.5
    highest_surprise: float = 10.0
    gross: float = 8.0
    alarm: float = 30.0
    allowance: float = 0.25
    gaussian_prior: float = 8.0
    gaussian_run: float = 1.3
    gaussian_up_to: float = 1.1
    plain_index: float = 3.0
    shape_trust: float = 0.05
    odds_against: float = 3.0
    loosening: float = 0.6
    trust: float = 6.0
    fewest_per_dimension: float = 1.5
    fewest_share: float = 0.04
    stage_share: float = 0.15
    finish: float = 0.01
    estimation_loss: float = 4.0
    renewal: float = 0.7
    support: float = 2.5
    margin: float = 0.5
    least_mass: float = 0.05
    ample_members: float = 5.0
    decided_share: float = 0.3
    narrowing: float = 1.5


TUNING = Tuning()
