"""Downloads, against a server on the loopback address."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest

from flmmar import datasets


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Serve a folder as the source of a made-up file, and point the cache at another."""
    source, cache = tmp_path / "source", tmp_path / "cache"
    source.mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=source)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setattr(datasets, "SOURCES", {"tecator.rda": (address, hashlib.sha256(b"spectra").hexdigest())})
        monkeypatch.setenv("FLMMAR_DATA", str(cache))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield source / "tecator.rda", cache / "tecator.rda"
        server.shutdown()


def test_downloads_once_and_then_uses_the_cache(served):
    source, cached = served
    source.write_bytes(b"spectra")
    assert datasets._fetch("tecator.rda") == cached
    source.unlink()
    assert datasets._fetch("tecator.rda").read_bytes() == b"spectra"


def test_a_wrong_hash_is_refused_and_nothing_is_lost(served):
    source, cached = served
    source.write_bytes(b"something else")
    with pytest.raises(ValueError, match="SHA256"):
        datasets.fetch_tecator()
    assert not list(cached.parent.iterdir())
    cached.write_bytes(b"my own file")
    with pytest.raises(ValueError, match="SHA-256"):
        datasets.fetch_tecator()
    assert cached.read_bytes() == b"my own file"


def test_a_failed_download_says_which_file_to_put_where(served):
    with pytest.raises(OSError, match="tecator.rda and put it in .*cache"):
        datasets.fetch_tecator()


def test_a_failed_download_is_tried_again(served, monkeypatch):
    source, _ = served
    monkeypatch.setattr("time.sleep", lambda seconds: source.write_bytes(b"spectra"))
    assert datasets._fetch("tecator.rda").read_bytes() == b"spectra"


def test_an_unusable_cache_is_not_blamed_on_the_network(served):
    source, cached = served
    source.write_bytes(b"spectra")
    cached.parent.write_text("a file, not a folder")
    with pytest.raises(OSError, match="Cannot keep downloads in .*cache"):
        datasets.fetch_tecator()


def test_aemet_matches_the_table_and_admits_its_reconstruction(data_file):
    data_file("aemet.rda")
    table, data = pd.read_csv(data_file("aemet.csv")), datasets.fetch_aemet(outliers=True)
    np.testing.assert_allclose(data.X, table.loc[:, "1":], atol=1e-4)
    np.testing.assert_array_equal(data.y, table.sunny_days)
    assert "reconstruction" in data.description and "AEMET" in data.description
