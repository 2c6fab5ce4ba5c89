"""Small files of observations, as people and programs save them."""

import numpy as np
import pandas as pd

CLEAN = "date,flow,temp °C\n2020-01-13,1200.5,-3\n2020-02-01,,4.25\n2020-03-02,0.125,5\n"
DATES = np.array(["2020-01-13", "2020-02-01", "2020-03-02"], "datetime64[us]")
VALUES = [[1200.5, -3], [np.nan, 4.25], [0.125, 5]]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(pattern):
    spelt = [f'"{pd.Timestamp(row[:10]).strftime(pattern)}"{row[10:]}' for row in ROWS]
    return HEADER + "".join(spelt)


VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",,", ",NA,").replace("temp °C", '"temp °C"').replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands dots": GERMAN.replace("1200,5", "1.200,5"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "excel hint": "sep=;\n" + GERMAN,
    "title": "River survey, spring 2020\n\n" + CLEAN,
    "padded title": "River survey;;\nStation;17;\n;;\n" + GERMAN,
    "comments": '# made "by hand\n' + HEADER + ROWS[0] + "# a pause\n" + "".join(ROWS[1:]),
    "units row": HEADER + "UTC,m3/s,°C\n" + "".join(ROWS),
    "one unit": HEADER + ",m3/s,\n" + "".join(ROWS),
    "remarks": HEADER[:-1] + ",note\n" + "".join(row[:-1] + ",checked\n" for row in ROWS),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "footnote": CLEAN + "Source: the water board\n",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "joined files": HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]),
    "header style": " DATE , Flow [m3/s] ,Temp_°C\n" + "".join(ROWS),
    "row order": HEADER + "".join(ROWS[::-1]),
    "unicode minus": CLEAN.replace("-3", "−3"),
    **{
        word: CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "#N/A", "NaN", "null", "-")
    },
    **{
        pattern: dated(pattern)
        for pattern in (
            *("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%Y", "%B %d, %Y"),
            *("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 02:00+02:00", "%m/%d/%Y 12:00 AM", "%d/%m/%Y 0:00"),
        )
    },
}


def obs_seq(*records):
    head = "obs_sequence\nobs_type_definitions\n2\n1 RAW_STATE_VARIABLE\n5 WIND\n"
    head += f"num_copies: 1 num_qc: 1\nnum_obs: {len(records)} max_num_obs: 9\nobservation\nQC\n"
    return head + "first: 1 last: 2\n" + "".join(
        f" OBS {number}\n{value}\n0.0\n-1 -1 -1\nobdef\n{place}\nkind\n{kind}\n{when}\n2.0E+000\n"
        for number, (value, place, kind, when) in enumerate(records, 1)
    )  # fmt: skip
