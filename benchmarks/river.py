"""The river of docs/catchment.md with what is learned in 2013 and 2014, scored on 2015 and 2016.

It needs ../shared/data/text/hymod_input.csv, which is SPOTPY's.
"""

import json
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import dafilter as da

ROOT = Path(__file__).resolve().parents[1]
COMMON = {"forecast.leads": [1, 3], "observations.end": "2016-12-27", "output": {"ensembles": 0}}
AUTO = {"model.noise": "auto", "observations.error.sigma": "auto", "learn_until": "2015-01-01"}
SETTINGS = {"manual": {}, "auto": AUTO, "corrected": AUTO | {"model.correction": True}}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seeds = [int(seed) for seed in sys.argv[1:]] or [1]
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "hymod.toml")
        page = (ROOT / "docs/catchment.md").read_text()
        case.write_text(re.search(r'title="hymod.toml"\n(.*?)```', page, re.S)[1])
        shutil.copy(ROOT / "docs/gallery/catchment.py", folder)
        shutil.copy(ROOT.parent / "shared/data/text/hymod_input.csv", Path(folder, "river.csv"))
        print("| Settings | Seed | RMSE at 1 and 3 days | CRPS | Inside 90% | Learned |")
        for name, settings in SETTINGS.items():
            for seed in seeds:
                run = da.run_case(case, COMMON | settings | {"seed": seed})
                first = int((run.time <= np.datetime64("2015-01-01")).sum())
                scores = da.diagnostics.scores_by_lead(run, burn_in=first).isel(sensor=0)
                columns = (scores[key].values.round(2) for key in ("rmse", "crps", "coverage"))
                learned = json.loads(run.attrs.get("learning", "{}"))
                notes = [learned.get(key) for key in ("passes", "lines")], "correction" in run.attrs
                print(f"| {name} | {seed} |", *(f"{x} |" for x in columns), notes, "|", flush=True)
        print("Persistence:", scores.persistence_rmse.values.round(2))
