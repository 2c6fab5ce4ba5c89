"""`dafilter analyse` replaces only what it wrote, and reads only what is named."""

import os
import shutil
from pathlib import Path

import netCDF4
import pytest
import xarray as xr
from small_sea import mean_in, member, write_case

from dafilter._offline import folders
from dafilter._support.patterns import paths_matching


@pytest.fixture
def analyse(cli):
    write_case()
    return lambda *more: cli("analyse", "case.toml", "-q", "-o", "out", *more)


@pytest.fixture(params=["listed", "as released"])
def earlier(request, analyse, monkeypatch):
    """An analysis in `out`. The next one has another buoy, and so the mean 18.5."""
    with monkeypatch.context() as patch:
        if request.param == "as released":
            patch.setattr(folders, "list_members", lambda *_: None)
        assert analyse()[::2] == (0, "")
    Path("buoy.csv").write_text("lon,lat,value\n2,3,20.5\n")


def everything_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def put(name, text="mine"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def test_users_files_in_and_beside_the_folder_survive(analyse, earlier):
    ours = everything_in("out")
    for name in ("out/notes", "out/plots/a.png", "out.lock", "out.replaced/a", "out.partial/a"):
        put(name)
    put("out.partial/.scratch/a")
    shutil.copy("out/member_1.nc", "out/member_1_backup.nc")
    member(9).to_netcdf("out/member_9.nc")
    os.symlink("../fc/member_0.nc", "out/link.nc")
    mine = {path: content for path, content in everything_in(".").items() if path not in ours}
    assert analyse("--overwrite")[::2] == (0, "")
    assert mean_in("out") == pytest.approx(18.5)
    found = everything_in(".")
    assert all(found.pop(path) != content for path, content in ours.items())
    assert found == mine


def test_members_of_a_larger_ensemble_are_not_left_behind(analyse, earlier):
    put("out/notes")
    os.remove("fc/member_3.nc")
    assert analyse("--overwrite")[0] == 0
    members = [f"member_{k}.nc" for k in range(3)]
    assert sorted(os.listdir("out")) == ["analysis.nc", *members, "notes"]


def test_members_that_the_user_has_put_aside_are_theirs(analyse, earlier):
    for k in range(4):
        os.renames(f"out/member_{k}.nc", f"out/kept/member_{k}.nc")
    kept = everything_in("out/kept")
    assert analyse("--overwrite")[0] == 0
    assert everything_in("out/kept") == kept


def edit(path):
    with netCDF4.Dataset(path, "a") as file:
        file["temp"][0, 0] = 3.0


def link_to_input(path):
    os.remove(path)
    os.symlink("../fc/member_2.nc", path)


@pytest.mark.parametrize("change", [edit, put, link_to_input])
def test_a_member_that_the_user_has_changed_is_theirs(analyse, earlier, change):
    change("out/member_2.nc")
    before = everything_in(".")
    assert "move it away" in analyse("--overwrite")[2]
    assert everything_in(".") == before


def test_a_folder_with_anothers_record_is_left_alone(analyse):
    os.mkdir("out")
    member(0).to_netcdf("out/analysis.nc")
    before = everything_in(".")
    assert "is not an analysis" in analyse("--overwrite")[2]
    assert everything_in(".") == before


def test_inputs_that_are_the_old_output_are_refused(analyse, earlier):
    os.mkdir("links")
    for k in range(4):
        os.symlink(f"../out/member_{k}.nc", f"links/member_{k}.nc")
    before = everything_in(".")
    for setting in ("prior.file=links/member_*.nc", "observations.predicted=out/member_*.nc"):
        assert "never touched" in analyse("--overwrite", "--set", setting)[2]
    assert everything_in(".") == before


def test_inputs_in_the_folder_are_read_and_kept(analyse, earlier):
    for k in range(4):
        put(f"out/hx_{k}.txt", f"{17 + k}")
    settings = "--set", "observations.predicted=out/hx_*.txt", "--set", "prior.learned=out"
    assert analyse("--overwrite", *settings)[::2] == (0, "")
    assert mean_in("out") == pytest.approx(16.5 + (20.5 - 18.5) / 2)
    assert Path("out/hx_3.txt").read_text() == "20"


class Killed(BaseException):
    pass


@pytest.mark.parametrize(("has_notes", "renames"), [(False, 1), (True, 1), (True, 5), (True, 9)])
def test_a_kill_between_two_renames_loses_nothing(analyse, monkeypatch, has_notes, renames):
    assert analyse()[0] == 0
    if has_notes:
        put("out/notes")
    before = everything_in("out")
    Path("buoy.csv").write_text("lon,lat,value\n2,3,20.5\n")
    rename = Path.rename
    done = []

    def dying(source, target):
        if len(done) == renames:
            patch.setattr(folders.OutputFolder, "_tidy", lambda _: None)  # as after a real kill
            raise Killed
        done.append(rename(source, target))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", dying)
        with pytest.raises(Killed):
            analyse("--overwrite")
    assert not Path("out/analysis.nc").exists()
    assert Path("out/notes").exists() == has_notes
    assert "exists already" in analyse()[2]
    assert everything_in("out") == before
    assert analyse("--overwrite", "--set", "prior.learned=out")[0] == 0
    assert mean_in("out") == pytest.approx(18.5)
    assert [path.name for path in Path().glob("out*")] == ["out"]


def test_a_released_folder_is_replaced(shared, cli):
    for name in ("sea", "day1"):
        shutil.copytree(shared / "released/cfaf48d" / name, name, copy_function=shutil.copyfile)
    os.chmod("day1", 0o755)
    put("day1/notes")
    settings = "--filter=etkf", "--set=observations.select.day=1"
    assert cli("analyse", "sea/case.toml", "-o", "day1", "--overwrite", *settings)[0] == 0
    assert len(os.listdir("day1")) == 22


@pytest.mark.parametrize("name", ["exp[1]", "exp?", "exp*"])
def test_a_cases_folder_is_no_pattern(cli, name):
    write_case(name)
    write_case("exp1", level=115.0)
    for setting in ("seed=0", f"prior.file={Path(name).absolute()}/fc/member_*.nc"):
        command = "analyse", f"{name}/case.toml", "-o", f"{name}/out[0]", "--overwrite"
        assert cli(*command, "--set", setting)[::2] == (0, "")
        assert mean_in(f"{name}/out[0]") == pytest.approx(17.5)


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("a[1].nc", ["a[1].nc"]),
        ("a?.nc", ["a?.nc"]),
        ("a[12].nc", ["a1.nc", "a2.nc"]),
        ("b[1]_*.nc", ["b[1]_0.nc"]),
        ("m*/r[1].nc", ["m0/r[1].nc", "m1/r[1].nc"]),
        ("c*", []),
    ],
)
def test_what_a_name_stands_for(tmp_path, name, meant):
    for file in ["a[1]", "a?", "a1", "a2", "b[1]_0", "b1_0", "m0/r[1]", "m0/r1", "m1/r[1]"]:
        put(tmp_path / f"{file}.nc")
    assert paths_matching(name, tmp_path) == [tmp_path / file for file in meant]


@pytest.mark.parametrize("form", ["folders", "zarr", "one file"])
def test_other_forms_of_members_are_replaced(analyse, monkeypatch, form):
    from zarr.storage import LocalStore

    members = [member(k) for k in range(4)]
    pattern = {"folders": "m*/analysis.nc", "zarr": "a::b/m*.zarr", "one file": "all.nc"}[form]
    xr.concat(members, "member").to_netcdf("all.nc")
    for k, own in enumerate(members):
        os.mkdir(f"m{k}")
        own.to_netcdf(f"m{k}/analysis.nc")
        own.to_zarr(LocalStore(f"a::b/m{k}.zarr"), consolidated=False)
    with monkeypatch.context() as patch:
        patch.setattr(folders, "list_members", lambda *_: None)
        assert analyse("--set", f"prior.file={pattern}")[::2] == (0, "")
    put("out/notes")
    assert analyse("--set", f"prior.file={pattern}", "--overwrite")[::2] == (0, "")
    assert analyse("--overwrite")[::2] == (0, "")
    assert len(os.listdir("out")) == 6
