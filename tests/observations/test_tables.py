"""Times in all their forms, fill values, periods, and tables in other kinds of file."""

import bz2
import datetime
import gzip
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sample_files import CLEAN, DATES, VALUES

import dafilter as da
from dafilter.observations import read_observations


@pytest.fixture
def read(tmp_path):
    def read_content(content, **keys):
        path = tmp_path / "data"
        path.write_bytes(
            content if isinstance(content, bytes) else content.replace("|", "\n").encode()
        )
        return read_observations(path, **keys)

    return read_content


TIMES = [
    ("month,x|202012,1|202101,2", None, "2020-12 2021-01"),
    ("date,x|2021033123,1|2021033124,2", None, "2021-03-31T23 2021-04-01"),
    ("TIMESTAMP,x|202103012330,1|202103020000,2", None, "2021-03-01T23:30 2021-03-02"),
    ("t,x|20210301233015,1|20210302000000,2", None, "2021-03-01T23:30:15 2021-03-02"),
    ("date,x|2020366,1|2021001,2", None, "2020-12-31 2021-01-01"),
    ("week,x|202053,1|202101,2", "week", "2020-12-28 2021-01-04"),
    ("date,x|2020Q4,1|2021-Q1,2", None, "2020-10 2021-01"),
    ("date,x|2020-W53,1|2021-W01,2", None, "2020-12-28 2021-01-04"),
    ("year,quarter,x|2020,4,1|2021,Q2,2", None, "2020-10 2021-04"),
    ("year,q,x|2020,4,1|2021,2,2", ["year", "q"], "2020-10 2021-04"),
    ("Year,Week,x|2020,1,1|2020,53,2", None, "2019-12-30 2020-12-28"),
    ("year,epiweek,x|2020,1,1|2021,1,2", None, "2019-12-29 2021-01-03"),
    ("year,doy,x|2020,12,1|2020,60.5,2", ["year", "doy"], "2020-01-12 2020-02-29T12"),
    ("year,day,hour,x|2020,60,30,1|2020,60,2400,2", None, "2020-02-29T00:30 2020-03-01"),
    ("day,month,year,x|2,1,2020,1|1,Feb,2020,2", None, "2020-01-02 2020-02-01"),
    ("day,month,year,x|2,1,2020,1|1,2,2020,2", ["day", "month", "year"], "2020-01-02 2020-02-01"),
    ("Jahr,Monat,x|2020,1,1|2020,2,2", ["Jahr", "Monat"], "2020-01 2020-02"),
    ("YY MM DD hh x|99 12 31 23 1|00 01 01 00 2", None, "1999-12-31T23 2000-01-01"),
    ("yr,mo,x|35,1,1|62,1,2", None, "1935-01 1962-01"),
    ("year,month,day,doy,time,x|2020,1,2,2,06:30,1|2020,1,2,2,18:00,2", None,
     "2020-01-02T06:30 2020-01-02T18"),
    ("Date,Time,x|13.03.2020,6:30 AM,1|13.03.2020,6:30 PM,2", None,
     "2020-03-13T06:30 2020-03-13T18:30"),
    ("date,time,x|20200313,0030,1|20200313,1200,2", None, "2020-03-13T00:30 2020-03-13T12"),
    ("date,hour,x|2020-03-13,1,1|2020-03-13,24,2", None, "2020-03-13T01 2020-03-14"),
    ("date,year,month,x|2020-03-13,2020,3,1|2020-03-14,2020,3,2", None, "2020-03-13 2020-03-14"),
    ("datetime,tz_cd,x|2023-11-05 01:30,EDT,1|2023-11-05 01:30,EST,2", None,
     "2023-11-05T05:30 2023-11-05T06:30"),
    ("t,zone,x|2023-01-01 12:00,+05:30,1|2023-01-01 12:00,UTC-3,2", ["t", "zone"],
     "2023-01-01T06:30 2023-01-01T15"),
    ("time,timezone,x|2023-01-01 12:00,Europe/Oslo,1|2023-07-01 12:00,Europe/Oslo,2", "time",
     "2023-01-01T11 2023-07-01T10"),
    ("time,tz,x|2023-01-01T12:00Z,EST,1|2023-01-01T13:00Z,EST,2", None, "2023-01-01T12 2023-01-01T13"),
]  # fmt: skip


@pytest.mark.parametrize(("content", "time", "dates"), TIMES)
def test_times_are_read_by_their_meaning(read, content, time, dates):
    found = read(content, time=time)
    assert_array_equal(found.dates, np.array(dates.split(), "datetime64[us]"))
    assert (found.names, found.values.tolist()) == (["x"], [[1], [2]])


@pytest.mark.parametrize(
    ("content", "names", "times"),
    [
        ("year,min,Q|1990,1,2|1991,1,2", ["min", "Q"], [1990, 1991]),
        ("time,mm,sec|200000,1,2|200050,1,2", ["mm", "sec"], [200000, 200050]),
        ("t,x|1900000000,1|1900003600,1", ["x"], [1900000000, 1900003600]),
    ],
)
def test_what_only_looks_like_a_date_stays_a_number(read, content, names, times):
    found = read(content)
    assert (found.names, found.times.tolist()) == (names, times)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (
            "year,month,day,x|2021,2,28,1|2021,2,29,1",
            {},
            "Line 3.*no date, read as year, month, day",
        ),
        ("year,week,x|2021,53,1", {}, "Line 2.*is no date"),
        ("year,month,day,hour,x|2021,2,28,25,1", {}, "Line 2.*is no date"),
        ("month,day,x|2,3,1", {"time": ["month", "day"]}, "make no date"),
        ("time,tz,x|2023-01-01 12:00,IST,1", {}, "'IST' is no known zone"),
        ("time,tz,x|2023-03-26 02:30,Europe/Oslo,1", {}, "skip that hour"),
        ("t,x|1,2", {"missing": {"y": [9]}}, "Unknown name in `missing`: 'y'"),
        ("t,x|1,2", {"missing": [[9]]}, "missing takes numbers and words"),
        ("t,x|1,2|2,3", {"start": 5}, "They run from 1.0 to 2.0"),
        ("t,x|1,2|2,3", {"start": "2020-01-01"}, "times that are numbers"),
        ("a,b,2020-01-01,2020-01-02|n,x,1,2", {}, "run across.*Set `sensor`"),
        ("a,b,2020-01-01,2020-01-02|n,x,1,2|n,y,1,2", {"sensor": "a"}, "Line 3.*second row"),
    ],
)
def test_refusals(read, content, keys, message):
    with pytest.raises(da.InputError, match=message):
        read(content, **keys)


def test_stamps_with_a_slip_are_not_silently_numbers(read):
    content = "month,x|202011,1|202012,1|202013,1"
    with pytest.warns(da.DafilterWarning, match="correct 202013"):
        read(content)
    assert read(content, date_format="number").times[0] == 202011


def test_times_across_the_columns(read):
    found = read("region,2021-03-01,2021-03-02|Arland,0,2|Borvia,1,NA")
    assert (found.names, str(found.dates[1])[:10]) == (["Arland", "Borvia"], "2021-03-02")
    assert_array_equal(found.values, [[0, 1], [2, np.nan]])
    content = "Province,Country,Lat,Long,1/22/20,1/23/20|,Aa,5,6,1,2|North,Bb,7,8,3,4"
    found = read(
        content, sensor=["country", "province"], position=["long", "lat"], date_format="%m/%d/%y"
    )
    assert (found.names, found.positions.tolist()) == (["Aa", "Bb North"], [[6, 5], [8, 7]])
    assert read("land,1990,1991|Aa,1,2").times.tolist() == [1990, 1991]
    months = "Year Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec Annual"
    found = read(months + "|1990 " + " ".join(map(str, range(13))))
    assert (found.values.ravel().tolist(), str(found.dates[-1])[:10]) == (
        [*range(12)],
        "1990-12-01",
    )


@pytest.mark.parametrize(
    ("start", "end", "kept"),
    [
        ("2020-02-01", None, [2, 3, 4]),
        (None, "2020-02-01", [1, 2, 3]),
        (None, "2020-02-01 06:00", [1, 2]),
        ("2020-02", "2020-02", [2, 3]),
        (datetime.date(2020, 2, 1), datetime.datetime(2020, 2, 1, 18), [2, 3]),
        (2020, 2020, [1, 2, 3, 4]),
    ],
)
def test_a_period(read, start, end, kept):
    content = "t,x|2020-01-31 00:00,1|2020-02-01 06:00,2|2020-02-01 18:00,3|2020-03-01 00:00,4"
    found = read(content, start=start, end=end)
    assert (found.values.ravel().tolist(), found.times[0]) == (kept, 0)


def test_a_case_takes_the_new_keys(tmp_path):
    (tmp_path / "x.csv").write_text(
        "date,x\n2019-12-31,broken\n2020-01-01,1\n2020-01-02,7\n2020-01-03,3\n"
    )
    (tmp_path / "case.toml").write_text(
        'model = { name = "linear", matrix = [[1]] }\nprior = { mean = 0, variance = 1, members = 9 }\n'
        '[observations]\nfile = "x.csv"\nstart = 2020-01-01\nend = 2020-01-02\nmissing = { x = [7] }\n'
        'error = { name = "gaussian", variance = 1 }'
    )
    assert_array_equal(da.run_case(tmp_path / "case.toml").observation[:, 0], [1, np.nan])


def column(*values):
    return "t,x|" + "|".join(f"{t},{value}" for t, value in enumerate(values))


@pytest.mark.parametrize("fill", ["99.00", "999.0", "9999.9", "-99", "1e20", "-32768", "99.99"])
def test_a_fill_far_from_the_rest_is_left_out(read, fill):
    with pytest.warns(da.DafilterWarning, match="left out"):
        assert read(column(1.1, fill, -1.2, 1.3)).flags().ravel().tolist() == [0, 2, 0, 0]


def test_a_fill_is_judged_by_its_own_column_or_sensor(read):
    rows = list(
        zip(
            [1, 99, 2, 3, 2, 1],
            [10, 99, 350, 999, 20, 30],
            [998, 999, 1001, 1003, 997, 996],
            strict=True,
        )
    )
    wide = "t,wave,bearing,pressure|" + "|".join(
        f"{t},{a},{b},{c}" for t, (a, b, c) in enumerate(rows)
    )
    names = "wave", "bearing", "pressure"
    long = "t,s,v|" + "|".join(
        f"{t},{n},{v}" for t, row in enumerate(rows) for n, v in zip(names, row, strict=True)
    )
    for content, keys in ((wide, {}), (long, {"sensor": "s", "value": "v", "columns": names})):
        with pytest.warns(
            da.DafilterWarning, match="wave holds 99 1 time.*bearing holds 999 1 time"
        ):
            assert np.argwhere(read(content, **keys).flags()).tolist() == [[1, 0], [3, 1]]
        flags = read(content, missing={"Wave": 99, "bearing": []}, **keys).flags()
        assert np.argwhere(flags == 1).tolist() == np.argwhere(flags).tolist() == [[1, 0]]


def test_a_real_99_stays(read):
    assert not read(column(80, 99, 95)).flags().any()
    with pytest.warns(da.DafilterWarning, match="may be a fill value, but is kept"):
        assert not read(column(40, 99, 55)).flags().any()
    assert not read(column(1, 1e6, 1e5, 1e8)).flags().any()
    assert not read(column(2.5e19, 3.1e19)).flags().any()


@pytest.mark.parametrize(
    "head",
    [
        "#t a b|#s m K",
        "# made by hand|# t a b",
        "# three more words|# t a b|# s m K",
        "t a b|[s] [m] [K]",
    ],
)
def test_a_header_behind_a_hash_or_above_its_units(read, head):
    found = read(head + "|0 1.5 2.5|1 1.6 2.6")
    assert (found.names, found.values.tolist()) == (["a", "b"], [[1.5, 2.5], [1.6, 2.6]])
    assert found.units == (["m", "K"] if "K" in head else ["", ""])


def test_a_guessed_code_page_is_owned_up_to(read):
    content, keys = "t,s,v\n1,Ясень,2\n".encode("cp1251"), {"sensor": "s", "value": "v"}
    with pytest.warns(da.DafilterWarning, match="`encoding`"):
        read(content, **keys)
    with pytest.raises(da.InputError, match="`encoding`"):
        read(content, columns="Ясень", **keys)
    assert read(content, encoding="cp1251", **keys).names == ["Ясень"]


def test_exact_duplicates_in_a_long_table(read):
    with pytest.warns(da.DafilterWarning, match="1 observation.* exact duplicates.* b at 2"):
        read("t,s,v|2,b,5|1,a,5|2,b,6|2,b,5", sensor="s", value="v")
    assert read("t,s,v|2,b,5|2,b,6", sensor="s", value="v", duplicates="all").values.tolist() == [
        [5, 6]
    ]


@pytest.mark.parametrize("odd_line", ["", "# a, b, c|", ",,|", "t,s,v|", "|"])
def test_long_tables_keep_every_digit_and_their_line_numbers(read, odd_line):
    values = np.random.default_rng(0).lognormal(0, 5, 2000).tolist()
    rows = [f"{t},a,{value!r}|" for t, value in enumerate(values)]
    content, keys = (
        "".join(["t,s,v|", *rows[:9], odd_line, *rows[9:]]),
        {"sensor": "s", "value": "v"},
    )
    assert read(content, **keys).values[:, 0].tolist() == values
    with pytest.raises(da.InputError, match=f"Line {2002 + bool(odd_line)}, column 'v'"):
        read(content + "2000,a,oops", **keys)


def save(path, kind):
    frame = pd.DataFrame(VALUES, pd.DatetimeIndex(DATES, name="date"), ["flow", "temp °C"])
    if kind == "xlsx":
        with pd.ExcelWriter(path, engine="openpyxl") as book:
            frame.to_excel(book, startrow=2)
            book.sheets["Sheet1"]["A1"] = "River survey"
    elif kind == "parquet":
        frame.to_parquet(path)
    elif kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("folder/data.csv", CLEAN)
    else:
        path.write_bytes({"gz": gzip, "bz2": bz2}[kind].compress(CLEAN.encode()))
    return path


@pytest.mark.parametrize("kind", ["gz", "bz2", "zip", "xlsx", "parquet"])
def test_other_kinds_of_file(tmp_path, kind):
    found = read_observations(path := save(tmp_path / f"data.{kind}", kind))
    assert_array_equal(found.dates, DATES)
    assert_array_equal(found.values, VALUES)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(da.InputError, match="Save or unpack it as CSV"):
        read_observations(path)


def test_a_missing_package_is_named(tmp_path, monkeypatch):
    path = save(tmp_path / "data.xlsx", "xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(da.InputError, match="pip install openpyxl"):
        read_observations(path)


def test_one_sheet_of_several(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "two.xlsx") as book:
        for name, value in (("upper", 1.234), ("lower", 2.5)):
            pd.DataFrame({"t": [0], "x": [value]}).to_excel(book, sheet_name=name, index=False)
    with pytest.warns(da.DafilterWarning, match="upper, lower.*`sheet`"):
        assert read_observations(path).values[0, 0] == 1.234
    assert read_observations(path, sheet="Lower").values[0, 0] == 2.5


def test_the_real_buoy_file(shared):
    path = shared / "data/text/46097h201908qc.txt"
    with pytest.warns(da.DafilterWarning, match="WVHT holds 99 3,720 time"):
        found = read_observations(path)
    plain = pd.read_csv(path, sep=r"\s+", skiprows=[1]).iloc[:, 5:]
    fills = [999, 99, 99, 99, 99, 99, 999, 9999, 999, 999, 999, 99, 99]
    assert_array_equal(np.where(found.flags(), np.nan, found.values), plain.where(plain != fills))
    assert (str(found.dates[-1])[:16], found.units[3]) == ("2019-08-31T23:50", "m")


def test_the_real_flux_file(shared):
    path = shared / "data/text/AMF_US-CRT_BASE_HH_2-5.csv"
    with pytest.raises(da.InputError, match=r"Set `time`.*TIMESTAMP_START, TIMESTAMP_END"):
        read_observations(path)
    with pytest.warns(da.DafilterWarning, match="-9999"):
        found = read_observations(path, time="TIMESTAMP_START", time_unit="hours")
    plain = pd.read_csv(path, skiprows=2, na_values=[-9999])
    assert_array_equal(np.where(found.flags(), np.nan, found.values), plain.iloc[:, 2:])
    assert_array_equal(np.diff(found.times), 0.5)


def test_the_real_parquet_file(shared):
    path = shared / "data/other/DeadRun_Daily.parquet"
    found, plain = read_observations(path), pd.read_parquet(path)
    assert_array_equal(found.values, plain.select_dtypes("number"))
    assert_array_equal(found.dates, plain.index.tz_localize(None))
