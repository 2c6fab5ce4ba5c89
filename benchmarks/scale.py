"""Large problems, long runs, checkpoints and start-up. Each measurement has a process of its own."""

import contextlib
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import best_times


def many_members(members: int) -> float:
    import dafilter as da
    from dafilter.filters import KMED
    from dafilter.observations import Gaussian, Identity

    likelihood = da.Likelihood(Identity(), Gaussian(1), [0, 0, 0])
    da.update(da.gaussian_ensemble([1, 1, 1], 1, 30, seed=0), likelihood, KMED())
    prior, started = da.gaussian_ensemble([1, 1, 1], 1, members, seed=0), time.perf_counter()
    analysis = da.update(prior, likelihood, KMED())
    assert abs(analysis.ensemble.mean - 0.5).max() < 0.1
    return time.perf_counter() - started


def many_variables(size: int) -> float:
    import dafilter as da

    table = {"name": "letkf", "localisation": 7.28}
    settings = {"prior.mean": 2, "prior.variance": 1, "prior.members": 40, "output.ensembles": 0}
    da.run_case("lorenz96", {**settings, "filter": table, "twin.cycles": 2})
    started = time.perf_counter()
    run = da.run_case(
        "lorenz96", {**settings, "filter": table, "twin.cycles": 5, "model.size": size}
    )
    assert run.rmse_analysis[-1] < 0.6
    return time.perf_counter() - started


def many_cycles(cycles: int) -> float:
    from dafilter._cli.main import program

    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        keys = f"twin.cycles={cycles}", "filter.inflation=1.04", "output.ensembles=10"
        sys.argv[1:] = "run", "lorenz96", "-o", f"{folder}/run.nc", *(f"--set={k}" for k in keys)
        with contextlib.suppress(SystemExit):
            program()
        assert Path(folder, "run.nc").exists()
        return time.perf_counter() - started


def checkpoint_share(seconds: int) -> float:
    """The share of a run that goes into checkpoints, taken once in so many seconds."""
    import dafilter as da
    from dafilter._driver.recording.writer import CheckpointingWriter

    spent, original = [], CheckpointingWriter.checkpoint

    def timed(*arguments: object) -> None:
        started = time.perf_counter()
        original(*arguments)
        spent.append(time.perf_counter() - started)

    CheckpointingWriter.checkpoint = timed
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        settings = {"twin.cycles": 30_000, "filter.inflation": 1.04}
        da.run_case("lorenz96", settings, out=f"{folder}/run.nc", checkpoint_seconds=seconds)
        return sum(spent) / (time.perf_counter() - started)


def measure(task: str, size: int) -> tuple[float, float]:
    """The task's result, and the process's peak memory in MB."""
    done = subprocess.run(
        [sys.executable, __file__, task, str(size)], capture_output=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def compare(label: str, task: str, small: int, large: int) -> None:
    measure(task, small)  # compiling must not count
    (short, little), (long, much) = measure(task, small), measure(task, large)
    print(
        f"{label}: {large:,} take {long:.1f} s and {much:.0f} MB; that is {long / short:.1f} times "
        f"the time and {much / little:.2f} times the memory of {small:,}"
    )


def start_up() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [Path(sys.executable).with_name("dafilter"), "run", "lorenz63", "--overwrite"]
        imports = [sys.executable, "-c", "import numba, xarray, netCDF4"]
        tasks = [
            lambda c=c: subprocess.run(c, cwd=folder, capture_output=True, check=True)
            for c in (command, imports)
        ]
        run, floor = best_times(*tasks, seconds=3)
    print(f"dafilter run lorenz63: {run:.2f} s, {run / floor:.2f} times the imports alone")


if __name__ == "__main__":
    if sys.argv[1:]:
        result = globals()[sys.argv[1]](int(sys.argv[2]))
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(json.dumps([result, kilobytes / (1e6 if sys.platform == "darwin" else 1e3)]))
    else:
        start_up()
        compare("KMED in three dimensions, members", "many_members", 2500, 10_000)
        compare("Five LETKF cycles with N = 40, variables", "many_variables", 10_000, 100_000)
        compare("Lorenz-96 to a file, cycles", "many_cycles", 10_000, 100_000)
        print(f"Checkpoints every 2 s take {measure('checkpoint_share', 2)[0]:.1%} of a run")
