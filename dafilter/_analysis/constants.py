"""Every constant with which dafilter tunes itself."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # chance
    chance_level: float = 4.0
    coupling_memory: float = 10.0
    inflation_per_coupling: float = 4.0
    local_sensor: float = 0.5
    gate_margin: float = 3.0
    gate_memory: float = 200.0
    persistence: float = 6.0
    # inflation
    inflation_rate: float = 0.003
    largest_score: float = 3.0
    local_rate: float = 0.005
    local_memory: float = 500.0
    highest_factor: float = 6.0
    sampling_loss: float = 0.5
    firmness: float = 2.0
    highest_surprise: float = 4.0
    gross: float = 8.0
    alarm: float = 30.0
    # weights
    index_memory: float = 100.0
    gaussian_up_to: float = 1.1
    trust: float = 6.0
    fewest_per_dimension: float = 1.5
    fewest_share: float = 0.04
    stage_share: float = 0.15
    estimation_loss: float = 4.0
    renewal: float = 0.7
    support: float = 2.5
    margin: float = 0.5
    plain_index: float = 3.0
    index_now: float = 0.0
    boost: float = 5.0
    missed: float = 1.0
    finish: float = 0.01
    narrowing: float = 1.5
    local_boost: float = 10.0
    given_back: float = 1.5
    sensor_score: float = 5.0
    weight_chance: float = 1.0
    held_back: float = 0.3
    design: float = 0.0
    tails: float = 0.0
    # localisation
    ample_members: float = 5.0
    taper_memory: float = 50.0
    taper_margin: float = 1.0


TUNING = Tuning()
