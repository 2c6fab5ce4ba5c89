"""Redraw the manual's figures, or those named. The report's needs Chromium."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dafilter as da
from dafilter.filters import ETKF, AnchoredKME
from dafilter.observations import Gaussian

HERE = Path(__file__).resolve().parent
WORKERS = os.cpu_count() or 1


def command(line: str) -> None:
    subprocess.run([sys.executable, "-m", "dafilter", *line.split()], check=True)


def run_page(name: str) -> None:
    page = (HERE.parent / name).read_text()
    for line in re.findall(r"^dafilter (.*)", page, re.MULTILINE):
        command(line)
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})


def headline() -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    sizes = [10, 20, 40, 100]
    rivals = {
        "AnchoredKME, untuned": [{"name": "anchored"}],
        "ETKF, best inflation": [
            {"name": "etkf", "rotate": True, "inflation": x} for x in (1.0, 1.01, 1.02, 1.05)
        ],
        "particle filter, best jitter": [{"name": "pf", "jitter": x} for x in (1.6, 2.4, 3.2, 4.5)],
    }
    for label, tables in rivals.items():
        vary = {"prior.members": sizes}
        scores = da.sweep("lorenz63-standard", tables, vary, seeds=20, workers=WORKERS)
        best = scores.isel(filter=scores.mean_rmse.argmin("filter"))
        left.errorbar(sizes, best.mean_rmse, best.rmse_standard_error, marker="o", label=label)
    left.set(xscale="log", ylim=(0, 1), xlabel="members", ylabel="RMSE against the truth")
    left.set_xticks(sizes, map(str, sizes))
    left.minorticks_off()
    left.set_title("Standard Lorenz-63, mean of 20 seeds", loc="left")
    left.legend(loc="lower left", frameon=False)

    likelihood, x = da.Likelihood(np.square, Gaussian(0.5), [3.0]), np.linspace(-3, 4, 701)
    prior = da.gaussian_ensemble(0.4, 1, 400, method="sobol", seed=0)
    for step in (AnchoredKME(), ETKF()):
        members = da.update(prior, likelihood, step, seed=0).ensemble.members
        right.hist(members, x[::10], density=True, alpha=0.7, label=type(step).__name__)
    exact = np.exp(-likelihood(x[:, None]) - 0.5 * (x - 0.4) ** 2)
    right.plot(x, exact / np.trapezoid(exact, x), "k", linewidth=1, label="exact")
    right.set(xlabel="x", ylabel="posterior density")
    right.set_title("Observing x², 400 members", loc="left")
    right.legend(frameon=False)
    figure.savefig(HERE / "headline.png", dpi=100)


def tutorial() -> None:
    """By the page's own examples."""
    shutil.copytree(HERE.parent / "tutorial", ".", dirs_exist_ok=True)
    run_page("tutorial.md")
    for name in ("pond.png", "pond-forecast.png"):
        shutil.copy(name, HERE)


def diagnostics() -> None:
    """By the page's own examples."""
    run_page("diagnostics.md")
    shutil.copy("plots.png", HERE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --hide-scrollbars"
    flags += " --user-data-dir=profile --window-size=1000,620 --screenshot=report.png"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    subprocess.run(["chromium", *flags.split(), Path("report.html").resolve().as_uri()], check=True)
    shutil.copy("report.png", HERE)


def gallery() -> None:
    os.mkdir("gallery")
    for data in HERE.parents[2].glob("shared/data/text/flusight_*.csv"):
        shutil.copy(data, "gallery")
    for script in (HERE.parent / "gallery").glob("*.py"):
        # The study with Veros takes ten minutes, so it is redrawn only where Veros is installed.
        if script.stem != "veros_channel" or importlib.util.find_spec("veros"):
            subprocess.run([sys.executable, script], cwd="gallery", check=True)
    for picture in Path("gallery").glob("*.png"):
        shutil.copy(picture, HERE)


def paper() -> None:
    command(f"paper lorenz63-kakmed lorenz96-grid -o . --workers {WORKERS}")
    for name in ("lorenz63-kakmed.png", "lorenz96-grid.png"):
        shutil.copy(name, HERE)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for draw in (headline, tutorial, diagnostics, gallery, paper):
            if draw.__name__ in (sys.argv[1:] or [draw.__name__]):
                draw()
