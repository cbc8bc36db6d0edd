"""No command destroys what it reads, or a saved fit; and Windows is as welcome as anywhere."""

import errno
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from mrdsl import MrdslError
from mrdsl.cli.quotes import without_stray_quotes
from mrdsl.output.saving.folder import Stored, replace_fit
from mrdsl.workflows.studies.settings import StudyFile

BIRDS = "ch,sex\n1101,M\n0110,F\n1010,M\n1111,F\n1000,F\n0101,M\n"
FIT = {"data.json": b"old data", "estimates.csv": b"old table", "fit.json": b"old fit"}


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("base.mr").write_text("model base extends cjs\n")
    Path("m.mr").write_text("model m extends base\n")
    for name in ("birds.csv", "data.txt", "compare.txt"):
        Path(name).write_text(BIRDS)
    Path("rain.csv").write_text("rain\n1\n2\n3\n")
    os.link("birds.csv", "linked.csv")
    replace_fit(tmp_path / "fit", FIT)
    return tmp_path


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("compile m.mr -o m.mr", "overwrite"),
        ("compile m.mr -o fit/../base.mr", "overwrite"),
        ("fit m.mr birds.csv --states m.mr", "overwrite"),
        ("fit m.mr birds.csv --states linked.csv", "overwrite"),
        ("fit m.mr birds.csv --occasion-file rain.csv --states rain.csv", "overwrite"),
        ("data birds.csv --occasion-file rain.csv -o rain.csv", "overwrite"),
        ("data data.txt --out .", "overwrite"),
        ("compare compare.txt cjs --out .", "overwrite"),
        ("data birds.csv --out fit", "part of a saved fit"),
        ("data birds.csv -o fit/estimates.csv", "part of a saved fit"),
        ("fit cjs birds.csv --states fit/estimates.csv", "part of a saved fit"),
        ("compile cjs -o fit/manifest.json", "part of a saved fit"),
    ],
)
def test_inputs_and_saved_fits_are_spared(cli, folder, command, words):
    before = contents(folder)
    status, _, error = cli(*command.split())
    assert (status, words in error, contents(folder)) == (2, True, before)


def test_a_refit_does_not_replace_the_fit_that_it_checks(cli, folder):
    assert cli("fit", "cjs", "birds.csv", "--out", "real")[0] == 0
    status, _, error = cli("refit", "real", "--out", "real")
    assert status == 2 and "overwrite" in error


def test_an_input_of_one_command_can_be_the_output_of_the_next(cli, folder):
    assert cli("data", "birds.csv")[0] == cli("data", "data.txt", "-o", "birds.csv")[0] == 0


def test_a_report_does_not_block_the_next_save_but_a_name_that_a_fit_needs_does(folder):
    Path("fit/report.html").write_text("mine")
    replace_fit(Path("fit"), FIT | {"fit.json": b"new"})
    assert (Stored(Path("fit")).read("fit.json"), Path("fit/report.html").read_text()) == (b"new", "mine")
    Path("fit/draws.nc").write_text("mine")
    with pytest.raises(MrdslError, match="draws.nc"):
        replace_fit(Path("fit"), FIT)


def test_a_file_held_open_leaves_the_old_fit_whole(folder, monkeypatch):
    """As on Windows, where such a file can be neither renamed nor replaced."""
    before, replace = contents(folder), os.replace

    def unless_open(source, target):
        if Path(target) == Path("fit/estimates.csv"):
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_open)
    with pytest.raises(MrdslError, match=r"(?s)estimates.csv.*Excel"):
        replace_fit(Path("fit"), dict.fromkeys(FIT, b"new"))
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--groups 'sex=M,F' --json", ["--groups", "sex=M,F", "--json"]),
        ("--set 'phi ~ time' --set 'p=1'", ["--set", "phi ~ time", "--set", "p=1"]),
        ("--set='phi ~ sex'", ["--set=phi ~ sex"]),
        ("--groups sex='M,F'", ["--groups", "sex=M,F"]),
        ("--set “p = 1”", ["--set", "p = 1"]),
        ("--by ''", ["--by", ""]),
        ("O'Brien.csv --set p[sex='M']=1", ["O'Brien.csv", "--set", "p[sex='M']=1"]),
    ],
)
def test_quotes_that_cmd_passes_through(typed, meant):
    assert without_stray_quotes(typed.split()) == meant


def test_stray_quotes_reach_no_factor(cli, folder):
    Path("two.inp").write_text("110 3 1;\n011 2 2;\n")
    assert list(json.loads(cli("data", "two.inp", "--groups", "'sex=M,F'", "--json")[1])["covariates"]) == ["sex"]
    status, _, error = cli("data", "two.inp", "--groups", "'sex=M,F")
    assert status == 2 and "double quotes" in error


def test_a_printed_module_is_python_under_windows_code_page(folder):
    Path("u.mr").write_text("# Mésange, φ\nmodel u extends cjs\n", encoding="utf-8")
    command = [sys.executable, "-c", "from mrdsl.cli.main import main; main()", "compile", "u.mr"]
    printed = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}).stdout
    assert compile(printed, "m.py", "exec") and "Mésange, φ" in io.TextIOWrapper(io.BytesIO(printed), "utf-8").read()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_study_files_take_the_encodings_of_specs(tmp_path, encoding):
    (path := tmp_path / "study.toml").write_bytes("# Mésange\r\nseed = 1\r\n".encode(encoding))
    assert StudyFile.read(path).text == "# Mésange\nseed = 1\n"
