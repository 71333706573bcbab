"""Input that is nested deeper than a parser can follow gets one sentence."""

import json
import shutil
import struct
import zipfile

import h5netcdf
import pytest

import jaxdd as dd
from jaxdd.cli.main import main

DEEP = "[" * 50_000 + "]" * 50_000
# Parsers can follow this, but not all that walks their result.
PARSABLE = "[" * 300 + "]" * 300


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(arguments))
        message = capsys.readouterr().err
        assert (stop.value.code, message.count("\n"), len(message) < 400) == (2, 1, True)
        return message

    return run


@pytest.mark.parametrize(
    "text",
    [
        f"stress = {DEEP}",
        f"stress = {PARSABLE}",
        "stress = " + "[" * 50_000,
        "a = " + "{a = " * 50_000,
        "a" + ".a" * 50_000 + " = 1",
        "[a" + ' . "a"' * 50_000 + "]",
        f"[[mechanisms]]\nkind = 'obstacles'\npositions = {PARSABLE}",
    ],
    ids=range(7),
)
def test_settings(text, refusal, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    assert "a.toml is not valid TOML: it is nested" in refusal("relax", "--settings", "a.toml")


@pytest.mark.parametrize("value", [DEEP, PARSABLE], ids=len)
@pytest.mark.parametrize("form", ["climb:mobility=%s", '{"kind": "climb", "mobility": %s}'])
def test_mechanisms(form, value, refusal):
    assert "nested" in refusal("relax", "--random", "4", "--mechanism", form % value)


@pytest.mark.parametrize("name", ["run.json", "members/layout.json"])
@pytest.mark.parametrize("text", [DEEP, '{"format_version": 1}'], ids=len)
def test_run_folders(name, text, refusal, data, tmp_path):
    shutil.copytree(data / "version-1/unfinished", tmp_path / "run")
    (tmp_path / "run" / name).write_text(text)
    options = ["--to", "summary"] * ("layout" in name)
    assert f"{name} cannot be read" in refusal("convert", "run", "a.csv", *options)


def test_the_origin_in_a_layout(refusal, data, tmp_path):
    path = shutil.copytree(data / "version-1/unfinished", tmp_path / "run") / "members/layout.json"
    layout = json.loads(path.read_text())
    layout["attributes"]["origin"] = DEEP
    path.write_text(json.dumps(layout))
    assert "origin is damaged" in refusal("convert", "run", "a.csv", "--to", "summary")


@pytest.mark.parametrize(
    ("name", "text", "to"),
    [
        ("origin", DEEP, "table"),
        ("origin", DEEP, "summary"),
        ("origin", "[1]", "table"),
        ("origin", '{"frame": {"b": -1}}', "table"),
        ("mechanisms", DEEP, "table"),
    ],
    ids=range(5),
)
def test_attributes(name, text, to, refusal, data, tmp_path):
    with h5netcdf.File(shutil.copy(data / "version-1/noise.nc", tmp_path), "r+") as file:
        file.attrs[name] = text
    message = refusal("convert", "noise.nc", "a.csv", "--to", to)
    assert ("noise.nc cannot be read" in message, "damaged" in message) == (True, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [(f"rn = {DEEP};", "expected the 7 values"), ("rn = " + "[" * 50_000, "never closed")],
    ids=range(2),
)
def test_scripts(text, message, refusal, tmp_path):
    (tmp_path / "a.m").write_text(text)
    assert message in refusal("convert", "a.m", "a.csv")


@pytest.mark.parametrize("header", ["[" * 9000, "[" * 4000 + "]" * 4000, "-" * 9000 + "1"], ids=len)
def test_headers_of_arrays(header, data, tmp_path):
    array = b"\x93NUMPY\2\0" + struct.pack("<I", len(header)) + header.encode()
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("xpos.npy", array)
    with pytest.raises(ValueError, match="damaged"):
        dd.read(tmp_path / "a.npz")
    folder = shutil.copytree(data / "version-1/unfinished", tmp_path / "run")
    (folder / "members/0000000.npy").write_bytes(array)
    with pytest.raises(ValueError, match="damaged"):
        dd.open_dataset(folder)
