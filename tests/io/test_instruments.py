"""The files of instruments, written here from the formats' descriptions, are read back alone and as a folder."""

import gzip
import logging
import shutil
import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from flmmar import read_curves
from flmmar.cli import main

INPUTS = Path(__file__).parents[1] / "inputs"
REFERENCE = pd.read_csv(INPUTS / "reference.csv")
X, Y, GRID = REFERENCE.iloc[:, 2:].to_numpy(), REFERENCE.y.to_numpy(), np.arange(900.0, 1251, 50)
LAB = {"responses": INPUTS / "id_reference.csv"}


def holds(data, X=X, tolerance=0):
    np.testing.assert_allclose(data.X, X, rtol=tolerance)
    np.testing.assert_array_equal(data.y, Y)
    assert list(data.grid) == list(GRID)


def nirscan(curve):
    settings = "Method:,Column 1,,\nHost Date-Time:,1/3/2024 @ 10:00:00\nShift:,0,0,0\nPGA Gain:,64,,\n"
    header = "Wavelength (nm),Absorbance (AU),Reference Signal,Sample Signal\n"
    points = "".join(f"{x:g},{y},200000,{k}\n" for k, (x, y) in enumerate(zip(GRID, curve, strict=True)))
    return (settings + header + points).encode()


def jcamp(curve, lines=None, title="scan", units="ABSORBANCE"):
    counts = np.rint(np.multiply(curve, 1e4)).astype(int)
    lines = lines or ["9000 " + " ".join(map(str, counts[:4])), "11000 " + " ".join(map(str, counts[4:]))]
    head = f"##TITLE={title}\n##JCAMP-DX=4.24\n##YUNITS={units}\n##XFACTOR=0.1\n##YFACTOR=0.0001 $$ a comment\n"
    head += f"##FIRSTX=900\n##LASTX=1250\n##NPOINTS={len(counts)}\n##XYDATA=(X++(Y..Y))\n"
    return (head + "\n".join(lines) + "\n##END=\n").encode()


def spc(*curves, exponent=None):
    """Floats, or integers with the exponent that a file of one spectrum has only in its main header."""
    flags = 4 if len(curves) > 1 else 0
    header = struct.pack("<BBBbIddIBB", flags, 0x4B, 0, exponent or -128, 8, 900, 1250, len(curves), 3, 2)
    body = b""
    for number, curve in enumerate(curves):
        body += struct.pack("<BbH", 0, 0 if exponent else -128, number).ljust(32, b"\0")
        body += (np.rint(curve * 2.0 ** (32 - exponent)).astype("<i4") if exponent else curve.astype("<f4")).tobytes()
    return header.ljust(512, b"\0") + body


def opus(curve, result=4):
    """The sample's single spectrum and a result (4 is absorbance), each with a block that describes it."""
    blocks = []
    for kind, values in ((3 | 1 << 2 | 1 << 10, 5 * curve), (3 | 3 << 2 | result << 10, curve)):
        status = b"".join(struct.pack("<4s2hi", key, 0, 2, value) for key, value in {b"DPF": 1, b"NPT": 8}.items())
        for key, value in {b"FXV": 1250, b"LXV": 900, b"CSF": 2}.items():
            status += struct.pack("<4s2hd", key, 1, 4, value)
        blocks += [(kind, (values[::-1] / 2).astype("<f4").tobytes()), (kind | 1 << 4, status + b"END".ljust(8, b"\0"))]

    directory, body = b"", b""
    for kind, content in blocks:
        directory += struct.pack("<3i", kind, len(content) // 4, 504 + len(body))
        body += content
    return (b"\n\n\xfe\xfe" + struct.pack("<d3i", 920622, 24, 40, len(blocks)) + directory).ljust(504, b"\0") + body


def asd(curve, data_type=1):
    header = bytearray(b"as6".ljust(484, b"\0"))
    struct.pack_into("<9h", header, 160, 0, 0, 12, 1, 0, 120, 0, 0, 0)
    struct.pack_into("<Blffb", header, 186, data_type, 0, 900, 50, 2)
    struct.pack_into("<H", header, 204, 8)
    struct.pack_into("<L", header, 390, 17)
    white = 1024.0 * 2 ** np.arange(8)
    return bytes(header) + (curve * white).tobytes() + struct.pack("<Hddh", 0xFFFF, 43831, 43831, 0) + white.tobytes()


FORMATS = {
    "csv": (nirscan, None, {"value": "absorbance (au)"}, 0),
    "jdx": (jcamp, None, {}, 0),
    "spc": (spc, "spc_io", {}, 1e-7),
    "0": (opus, "brukeropus", {}, 1e-7),
    "asd": (asd, "pyASDReader", {}, 0),
}


def needs(library):
    """Skip without importing, since one of the libraries would open a log file."""
    from importlib.util import find_spec

    if library and not find_spec(library):
        pytest.skip(f"{library} is not installed")


def saved(folder, suffix, write=None):
    folder.mkdir(exist_ok=True)
    for name, curve in zip(REFERENCE.id, X, strict=True):
        (folder / f"{name}.{suffix}").write_bytes((write or FORMATS[suffix][0])(curve))
    return folder


@pytest.mark.parametrize("suffix", FORMATS)
def test_each_format_alone_as_a_folder_and_as_an_archive(suffix, tmp_path, monkeypatch, capsys):
    write, library, options, tolerance = FORMATS[suffix]
    needs(library)
    folder = saved(tmp_path / "scans", suffix)
    monkeypatch.chdir(folder)
    handlers = list(logging.root.handlers)

    holds(read_curves(folder, "y", **LAB, **options), tolerance=tolerance)
    assert len(list(folder.iterdir())) == 24 and logging.root.handlers == handlers and not any(capsys.readouterr())

    (tmp_path / "one.gz").write_bytes(gzip.compress(write(X[3])))
    np.testing.assert_allclose(read_curves(tmp_path / "one.gz", None, **options).X, X[3:4], rtol=tolerance)

    REFERENCE[["id", "y"]][::-1].to_csv(folder / "lab.csv", index=False)
    holds(read_curves(shutil.make_archive(tmp_path / "all", "zip", folder), "y", **options), tolerance=tolerance)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_damaged_file_among_the_curves_is_named(suffix, tmp_path):
    write, library, options, _ = FORMATS[suffix]
    needs(library)
    (saved(tmp_path, suffix) / f"S07.{suffix}").write_bytes(write(X[7])[: {"csv": -10, "0": 300}.get(suffix, -20)])
    with pytest.raises(ValueError, match=f"S07.{suffix}"):
        read_curves(tmp_path, "y", **LAB, **options)


@pytest.mark.parametrize("suffix", ["spc", "0", "asd"])
def test_a_missing_extra_is_named(suffix, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, FORMATS[suffix][1], None)
    for path in (saved(tmp_path, suffix), tmp_path / f"S00.{suffix}"):
        with pytest.raises(ImportError, match=r"flmmar\[instruments\]"):
            read_curves(path, "y", **LAB)


def test_the_error_lists_an_exports_columns_and_its_advice_works(tmp_path):
    arguments = ["test", str(saved(tmp_path, "csv")), "--response", "y", "--responses", str(LAB["responses"])]
    message = CliRunner().invoke(main, arguments).stderr
    assert "3 ('Reference Signal'), 4 ('Sample Signal')" in message and "--value 'Absorbance (AU)'" in message
    holds(read_curves(tmp_path, "y", value="Absorbance (AU)", **LAB))
    holds(read_curves(tmp_path, "y", value="4", **LAB), np.tile(np.arange(8), (24, 1)))
    with pytest.raises(ValueError, match="Sample Signal"):
        read_curves(tmp_path, "y", value="Reflectance", **LAB)
    with pytest.raises(ValueError, match="only curves.*responses="):
        read_curves(tmp_path, "y", value=2)


@pytest.mark.parametrize("sep, decimal", [("\t", ","), (";", ","), ("  ", "."), (" ", ",")])
def test_exports_with_many_columns_in_any_dialect(sep, decimal, tmp_path):
    def write(curve):
        rows = np.column_stack([GRID, *[curve + k for k in range(1, 8)], curve])
        return ("data=\n" + "".join(sep.join(map(str, row)) + "\n" for row in rows)).replace(".", decimal).encode()

    holds(read_curves(saved(tmp_path, "sig", write), "y", value=9, **LAB))


def test_a_column_that_counts_the_lines_is_no_grid(tmp_path):
    saved(tmp_path, "txt", lambda curve: pd.DataFrame({"nm": GRID, "A": curve}).to_csv().encode())
    with pytest.raises(ValueError, match="only counts.*time=2"):
        read_curves(tmp_path, "y", value=3, **LAB)
    holds(read_curves(tmp_path, "y", time=2, value=3, **LAB))


def test_a_long_table_with_value_is_no_export(tmp_path):
    long = REFERENCE.assign(id=range(24)).drop(columns="y").melt("id", var_name="nm", value_name="A")
    for index in (False, True):
        long.to_csv(tmp_path / "long.csv", index=index)
        np.testing.assert_array_equal(read_curves(tmp_path / "long.csv", None, value="A").X, X)


@pytest.mark.parametrize(
    "lines",
    [
        ["9000+10+12+14+14-3-3-3+55"],
        ["9000 1.0E1 1.2e+01 14,14", "11000 -3 -3 -3 55"],
        ["9000A0A2A4TcUE5"],
        ["9000A0KT%cUN8", "12500E5"],
        ["9000A0KT", "10000A4%j7%T", "12000cE5"],
        ["9000A0A2", "10000A4%j7", "11000cU $$ the check value is the first of the three", "12500E5"],
    ],
)
def test_every_form_of_jcamp_gives_the_same_values(lines, tmp_path):
    values = np.array([10, 12, 14, 14, -3, -3, -3, 55]) / 1e4
    (tmp_path / "a.dx").write_bytes(jcamp(values, lines).replace(b"\n", b"\r\n") + b"\x1a")
    np.testing.assert_array_equal(read_curves(tmp_path / "a.dx", None).X, [values])


def test_jcamp_pairs_long_repeats_and_faults(tmp_path):
    path = tmp_path / "a.dx"
    path.write_bytes(jcamp(np.zeros(13), ["9000AJS2"]))
    np.testing.assert_array_equal(read_curves(path, None).X, [np.arange(1, 14) / 1e4])
    path.write_bytes(jcamp(np.zeros(3), ["9000,5; 9500,7", "9700, 6"]).replace(b"X++(Y..Y)", b"XY..XY"))
    data = read_curves(path, None)
    assert data.grid.tolist() == [900, 950, 970] and data.X.tolist() == [[5e-4, 7e-4, 6e-4]]

    for lines, message in {
        ("9000A0KT", "10000A5%j7%T", "12000cE5"): "check value",
        ("9000As99999999",): "8 points",
    }.items():
        path.write_bytes(jcamp(np.zeros(8), lines))
        with pytest.raises(ValueError, match=f"JCAMP-DX.*{message}"):
            read_curves(path, None)


def test_a_file_of_several_spectra(tmp_path):
    blocks = [jcamp(curve, title=name) for name, curve in zip(REFERENCE.id, X, strict=True)]
    (tmp_path / "all.jdx").write_bytes(b"##TITLE=all\n##DATA TYPE=LINK\n" + b"".join(blocks) + b"##END=")
    holds(read_curves(tmp_path / "all.jdx", "y", **LAB))

    needs("spc_io")
    (tmp_path / "all.spc").write_bytes(spc(*X))
    REFERENCE[["y"]].to_csv(tmp_path / "y.csv", index=False, na_rep="NA")
    holds(read_curves(tmp_path / "all.spc", "y", responses=tmp_path / "y.csv"), tolerance=1e-7)


def test_spc_integers_take_the_main_exponent_and_the_old_format_is_named(tmp_path):
    needs("spc_io")
    holds(read_curves(saved(tmp_path, "spc", lambda curve: spc(curve, exponent=3)), "y", **LAB), tolerance=1e-8)
    (tmp_path / "S00.spc").write_bytes(b"\0M" + spc(X[0])[2:])
    with pytest.raises(ValueError, match="SPC file in the old"):
        read_curves(tmp_path, "y", **LAB)


def test_different_quantities_are_never_mixed(tmp_path):
    (saved(tmp_path, "jdx") / "S05.jdx").write_bytes(jcamp(X[5], units="A"))
    with pytest.raises(ValueError, match="'a' in 'S05.jdx'.*value=1"):
        read_curves(tmp_path, "y", **LAB)
    holds(read_curves(tmp_path, "y", value=1, **LAB))
    with pytest.raises(ValueError, match="time= does not apply"):
        read_curves(tmp_path, "y", time=1, **LAB)


def test_opus_blocks_are_chosen_and_its_numbered_scans_are_replicates(tmp_path):
    needs("brukeropus")
    saved(saved(tmp_path, "0"), "1", opus)
    data = read_curves(tmp_path, "y", value="sample spectrum", **LAB)
    np.testing.assert_allclose(data.X, 5 * X.repeat(2, axis=0), rtol=1e-7)
    assert list(data.ids) == list(REFERENCE.id.repeat(2))

    (tmp_path / "S03.1").write_bytes(opus(X[3], result=5))
    for value in (None, 1):
        with pytest.raises(ValueError, match="'Transmittance' in 'S03.1'"):
            read_curves(tmp_path, "y", value=value, **LAB)


def test_asd_radiance_is_not_passed_off_as_reflectance(tmp_path):
    needs("pyASDReader")
    saved(tmp_path, "asd", lambda curve: asd(curve, data_type=2))
    with pytest.raises(ValueError, match="value='reflectance'"):
        read_curves(tmp_path, "y", **LAB)
    holds(read_curves(tmp_path, "y", value="reflectance", **LAB))


IDS = list(REFERENCE.id)
OCEAN_OPTICS = [f"SPECTRASUITE EXPORTED SPECTRA: {kind} SPECTRUM" for kind in ("PROCESSED", "DARK", "REFERENCE")]


def with_blocks(folder, titles):
    """The block number k holds k times the curve."""
    for name, curve in zip(IDS, X, strict=True):
        blocks = [jcamp(k * curve, title=title.format(name)) for k, title in enumerate(titles, 1)]
        (folder / f"{name}.jdx").write_bytes(b"".join(blocks))
    return folder


@pytest.mark.parametrize("value, k", [(None, 1), ("processed", 1), (1, 1), ("absorbance", 1), ("Dark", 2), ("3", 3)])
def test_dark_and_reference_blocks_are_taken_only_on_request(value, k, tmp_path):
    with_blocks(tmp_path, OCEAN_OPTICS)
    holds(read_curves(tmp_path, "y", value=value, **LAB), k * X, 1e-12)
    assert list(read_curves(tmp_path / f"{IDS[0]}.jdx", value=value).ids) == IDS[:1]


@pytest.mark.parametrize("titles", [("raw", "smoothed"), ("{} dark", "{} smoothed")])
def test_other_titles_are_listed_and_the_advice_works(titles, tmp_path):
    with_blocks(tmp_path, titles)
    with pytest.raises(ValueError, match=r"2 \('.*smoothed'\).*value=1.*value='absorbance'"):
        read_curves(tmp_path, "y", **LAB)
    holds(read_curves(tmp_path, "y", value=1, **LAB), X, 1e-12)
    holds(read_curves(tmp_path, "y", value="smoothed", **LAB), 2 * X, 1e-12)
    assert len(read_curves(tmp_path, value="absorbance").X) == 2 * len(X)


def test_a_number_must_mean_the_same_block_in_all_files(tmp_path):
    with_blocks(tmp_path, OCEAN_OPTICS)
    (tmp_path / f"{IDS[3]}.jdx").write_bytes(jcamp(X[0], title="dark") + jcamp(X[3], title=OCEAN_OPTICS[0]))
    with pytest.raises(ValueError, match="different quantities"):
        read_curves(tmp_path, value=1)
    holds(read_curves(tmp_path, "y", **LAB), X, 1e-12)


def test_a_calibration_scan_in_a_file_of_its_own_is_no_sample(tmp_path):
    with_blocks(tmp_path, ["scan"])
    (tmp_path / "white_reference.jdx").write_bytes(jcamp(X[0]))
    data = read_curves(tmp_path, "y", **LAB)
    holds(data, X, 1e-12)
    assert "white_reference.jdx" in " ".join(data.repairs.notes)

    (tmp_path / "S99.jdx").write_bytes(jcamp(X[0], title="Background"))
    with pytest.raises(ValueError, match="'background' in 'S99.jdx'"):
        read_curves(tmp_path, "y", **LAB)


@pytest.mark.parametrize("sep, names", [("   ", ("", "")), (",", ("", "")), (";", ("nm;", "absorbance;"))])
def test_a_folder_of_files_with_two_rows(sep, names, tmp_path):
    for name, curve in zip(IDS, X, strict=True):
        rows = [start + sep.join(map(str, row)) for start, row in zip(names, (GRID, curve), strict=True)]
        (tmp_path / f"{name}.txt").write_text("\n".join(rows))
    holds(read_curves(tmp_path, "y", **LAB))
