"""Small files that stand for gigabytes are refused, in a process that has little memory and time to spare."""

import gzip
import json
import struct
import subprocess
import sys
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.sparse import csc_matrix

from flmmar import read_curves
from flmmar.io.formats import cells

X = np.random.default_rng(0).normal(size=(40, 12))
LONG_TEXT = "x" * 30_000

# The limit is lowered, so that reaching it takes little time. The cap is on top of what the imports have taken.
READ_ALL = """
import json, resource, sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from flmmar import read_curves
from flmmar.io.formats import cells

for library in "rdata openpyxl python_calamine pyarrow.parquet pyarrow.compute pymatreader h5py pyreadstat".split():
    with suppress(ImportError):
        import_module(library)
cells.MAX_BYTES = 50_000_000
taken = next(int(line.split()[1]) * 1024 for line in open("/proc/self/status") if line.startswith("VmData"))
resource.setrlimit(resource.RLIMIT_DATA, (taken + 400_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

outcomes = {}
for path in sorted(Path(sys.argv[1]).iterdir()):
    try:
        outcomes[path.name] = repr(read_curves(path, "y"))
    except Exception as error:
        outcomes[path.name] = f"{type(error).__name__}: {error}"
print(json.dumps(outcomes))
"""


def workbook(path, cell=None, value=None):
    book = openpyxl.Workbook()
    book.active.append(["y", *range(900, 912)])
    for curve in X:
        book.active.append([curve.mean(), *curve])
    if cell:
        book.active[cell] = value
        book.active[cell].number_format = "0.0"
    book.save(path)
    return path


def rewritten(path, change, **new_parts):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    parts["xl/worksheets/sheet1.xml"] = change(parts["xl/worksheets/sheet1.xml"])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (parts | {f"xl/{name}.xml": xml for name, xml in new_parts.items()}).items():
            archive.writestr(name, content)


def r_sequence(length):
    def symbol(name):
        return struct.pack(">3i", 1, 0x40009, len(name)) + name

    kind = (
        b"\0\0\0\2" + symbol(b"compact_intseq") + b"\0\0\0\2" + symbol(b"base") + struct.pack(">5i", 2, 13, 1, 13, 254)
    )
    return (
        b"X\n" + struct.pack(">4i", 2, 0x40201, 0x20300, 238) + kind + struct.pack(">2i3di", 14, 3, length, 1, 1, 254)
    )


def write_large_files(folder):
    megabytes = gzip.compress(b"0," * 5_000_000)
    (folder / "text.gz").write_bytes(megabytes * 200)
    (folder / "many").mkdir()
    for number in range(100):
        (folder / "many" / f"{number}.csv.gz").write_bytes(megabytes * 2)

    savemat(folder / "sparse.mat", {"X": X, "y": X[:, 0], "links": csc_matrix((50_000, 50_000))}, do_compression=True)
    savemat(folder / "bytes.mat", {"X": np.zeros((4000, 4000), "u1")}, do_compression=True)
    (folder / "sequence.rds").write_bytes(r_sequence(2e9))
    (folder / "repeats.jdx").write_text(
        "##TITLE=a\n##FIRSTX=1\n##LASTX=2\n##NPOINTS=900000000\n##XYDATA=(X++(Y..Y))\n1As00000000\n##END="
    )

    uses = "".join(f'<row r="{row}"><c r="A{row}" t="s"><v>0</v></c></row>' for row in range(42, 50_000))
    strings = f"<sst><si><t>{LONG_TEXT}</t></si></sst>"
    path = workbook(folder / "shared.xlsx")
    rewritten(
        path, lambda xml: xml.replace('t="s"', "").replace("</sheetData>", uses + "</sheetData>"), sharedStrings=strings
    )

    with suppress(ImportError):
        import pyarrow as pa
        from pyarrow import parquet

        coded = pa.DictionaryArray.from_arrays(np.zeros(100_000, "i4"), [LONG_TEXT])
        parquet.write_table(pa.table({"note": coded}), folder / "dictionary.parquet", store_schema=False)
        nested = pa.ListArray.from_arrays([0, len(coded)], coded)
        parquet.write_table(pa.table({"notes": nested}), folder / "nested.parquet", store_schema=False)
        parquet.write_table(pa.table({"y": np.zeros(7_000_000, bool)}), folder / "runs.parquet")
        encoding = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
        parquet.write_table(pa.table({"note": [LONG_TEXT] * 2000}), folder / "differences.parquet", **encoding)

    with suppress(ImportError):
        import h5py
        import pymatreader  # noqa: F401

        with h5py.File(folder / "hdf5.mat", "w", userblock_size=512) as file:
            file.create_dataset("X", (50_000, 50_000), float, compression="gzip")
        with (folder / "hdf5.mat").open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")

    with suppress(ImportError):
        import pyreadstat

        pyreadstat.write_sav(pd.DataFrame({"note": [LONG_TEXT] + [""] * 2000}), folder / "padded.zsav", compress=True)
        pd.DataFrame({"note": [LONG_TEXT] * 2000}).to_stata(folder / "long_texts.dta", version=118)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_the_limit_refuses_before_the_memory_is_taken(tmp_path):
    write_large_files(tmp_path)
    expected = [path.name for path in tmp_path.iterdir()]
    workbook(tmp_path / "far_text.xlsx", "AZ1048576", "x")
    workbook(tmp_path / "far_error.xlsx", "XFD1048576", "#N/A")
    rewritten(workbook(tmp_path / "far_row.xlsx", "A1048576", 1), lambda xml: xml.replace(' r="A1048576"', ""))
    rewritten(workbook(tmp_path / "styled.xlsx", "XFD1048576"), lambda xml: xml.replace("<v>", "<f>1</f><v>", 1))

    run = subprocess.run([sys.executable, "-c", READ_ALL, tmp_path], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    outcomes = json.loads(run.stdout)
    assert {name: outcomes[name] for name in expected if "limit of 50 MB" not in outcomes[name]} == {}
    assert all("row 1048576" in outcomes[f"far_{name}.xlsx"] for name in ("text", "error", "row"))
    assert outcomes["styled.xlsx"].startswith("Dataset(40 curves")


def test_the_files_of_a_folder_share_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 100_000)
    for number in range(5):
        savemat(tmp_path / f"{number}.mat", {"X": np.zeros((80, 50)), "y": np.arange(80)}, do_compression=True)
    assert read_curves(tmp_path / "0.mat", "y").X.shape == (80, 50)
    with pytest.raises(ValueError, match="limit"):
        read_curves(tmp_path, "y", sheet="0.mat")


def test_a_stray_cell_is_pointed_to(tmp_path):
    with pytest.raises(ValueError, match="row 1048576 and column AZ"):
        read_curves(workbook(tmp_path / "data.xlsx", "AZ1048576", "x"), "y")
