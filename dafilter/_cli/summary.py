"""The lines that a command prints about its result."""

from collections.abc import Mapping


def print_figures(figures: Mapping[str, str]) -> None:
    width = max(map(len, figures), default=0)
    for label, value in figures.items():
        print(f"  {label:<{max(width, 19)}} {value}")
