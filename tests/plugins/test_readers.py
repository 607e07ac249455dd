"""A laboratory's own reader serves files, folders and archives, through the same hook as the built-in ones."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from flmmar import read_curves
from flmmar.io.formats.contract import Spectrum
from flmmar.io.formats.readers import readers
from flmmar.plugins.registry import available_readers, register_reader, registry

X = np.random.default_rng(0).normal(size=(6, 5))


@pytest.fixture(autouse=True)
def no_reader_stays(monkeypatch):
    monkeypatch.setattr(readers, "_entries", {"reader": {}})


def read_acme(file):
    if not file.head.startswith(b"ACME"):
        return None
    with file.on_disk() as path:
        values = np.loadtxt(path, skiprows=1)
    return [Spectrum(range(5), values, "absorbance"), Spectrum(range(5), -values, "dark", auxiliary=True)]


def scans(folder):
    folder.mkdir()
    for number, curve in enumerate(X):
        np.savetxt(folder / f"s{number}.txt", curve, header="ACME", comments="")
    pd.DataFrame({"id": [f"s{k}" for k in range(6)], "y": X[:, 0]})[::-1].to_csv(folder / "lab.txt", index=False)
    return folder


def test_one_function_reads_a_file_a_folder_and_an_archive(tmp_path):
    register_reader("acme")(read_acme)
    folder = scans(tmp_path / "scans")
    assert available_readers()[0] == "acme" and registry.entries("reader")["opus"].provider == "flmmar"
    np.testing.assert_array_equal(read_curves(folder / "s2.txt", None).X, X[2:3])
    for path in (folder, shutil.make_archive(tmp_path / "all", "gztar", folder)):
        data = read_curves(path, "y")
        np.testing.assert_array_equal(np.c_[data.y, data.X], np.c_[X[:, 0], X])
        np.testing.assert_array_equal(read_curves(path, "y", value="dark").X, -X)


def test_a_reader_may_return_a_table_or_name_its_samples(tmp_path):
    (path := tmp_path / "data").write_bytes(b"\0\1\2")
    register_reader("mine")(lambda file: pd.DataFrame(X, list("abcdef"), range(900, 905)).assign(y=X[:, 0]))
    assert list(read_curves(path, "y").ids) == list("abcdef")
    register_reader("mine")(lambda file: [Spectrum(range(5), X[k], sample=name) for k, name in enumerate("uvw")])
    assert list(read_curves(path, None).ids) == list("uvw")


@pytest.mark.parametrize(
    "reader, message",
    [
        (lambda file: 1 / 0, "'mine' failed on 'data.csv'"),
        (lambda file: X, "'mine' must return"),
        (lambda file: Spectrum([1, 2], [1, 2, 3]), "one value for each point"),
    ],
)
def test_a_faulty_reader_is_named(reader, message, tmp_path):
    (tmp_path / "data.csv").write_text("y,1,2\n1,2,3\n")
    register_reader("mine")(reader)
    with pytest.raises(ValueError, match=message):
        read_curves(tmp_path / "data.csv", None)


def test_a_built_in_reader_is_replaced_only_on_request():
    with pytest.raises(ValueError, match="replace=True"):
        register_reader("opus")(read_acme)
    register_reader("opus", replace=True)(read_acme)
    assert registry.entries("reader")["opus"].part is read_acme


PLUGIN = """
import flmmar

def read(file):
    return flmmar.Spectrum([1, 2], [3, 4]) if file.head == b"ACME" else None

@flmmar.hookimpl
def flmmar_readers():
    return {"acme": read}
"""
USE = """
import sys
from flmmar import read_curves
assert "lab" not in sys.modules
print(read_curves("scan", None).X.tolist())
assert not {"flmmar.plugins.registry", "brukeropus", "spc_io", "pyASDReader", "h5py", "pyreadstat"} & set(sys.modules)
from flmmar.cli import main
main(["plugins"])
"""


@pytest.mark.slow
def test_an_installed_reader_is_loaded_on_first_use_and_listed(tmp_path):
    (tmp_path / "lab.py").write_text(PLUGIN)
    (tmp_path / "scan").write_text("ACME")
    (info := tmp_path / "lab-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[flmmar]\nlab = lab\n")
    run = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert run.stdout.startswith("[[3.0, 4.0]]") and ["reader", "acme", "lab"] in map(
        str.split, run.stdout.splitlines()
    )
