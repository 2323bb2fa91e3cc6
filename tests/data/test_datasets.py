import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest

from pmcheck import PmcheckError, load_dataset
from pmcheck.data import datasets


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """Point the download at a port on loopback that is held but accepts nothing."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(
            datasets, "_GERMANY_URL", f"http://127.0.0.1:{closed.getsockname()[1]}/"
        )
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("PMCHECK_CACHE", str(tmp_path / "cache"))
        monkeypatch.delenv("PMCHECK_DATA", raising=False)
        yield


@pytest.fixture
def serve(monkeypatch):
    servers, requests = [], []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    def serve(folder):
        server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        monkeypatch.setattr(datasets, "_GERMANY_URL", f"http://127.0.0.1:{server.server_port}/")
        return requests

    yield serve
    for server in servers:
        server.shutdown()
        server.server_close()


def test_scotland_has_the_published_totals():
    areas = load_dataset("scotland_lip")
    assert repr(areas) == "<Areas: 56 areas, 536 cases, 132 edges>"
    assert (areas.names[48], areas.expected[48], areas.covariates["aff"][0]) == (
        "Glasgow",
        88.66,
        16,
    )
    # Stern and Cressie give 0.175 as the upper limit of phi.
    assert 1 / np.linalg.eigvalsh(areas.adjacency.toarray())[-1] == pytest.approx(0.175, abs=5e-4)


def test_north_carolina(data_dir):
    pytest.importorskip("libpysal")
    areas, table = load_dataset("nc_sids"), pd.read_csv(data_dir / "nc_sids/data.csv")
    assert areas.ids.tolist() == table["fips"].tolist()
    assert areas.names.tolist() == table["name"].tolist()
    np.testing.assert_allclose(areas.expected, table["expected"])
    # libpysal and spData disagree on Chowan's non-white births: 368 and 386.
    agree = np.isclose(areas.covariates["nonwhite"], table["nonwhite_births"] / table["births"])
    assert areas.names[~agree].tolist() == ["Chowan"]
    assert (areas.adjacency.nnz, len(areas.geometry)) == (490, 100)


def test_germany_from_a_local_folder(data_dir, monkeypatch):
    monkeypatch.setenv("PMCHECK_DATA", str(data_dir))
    folder = data_dir / "germany_larynx"
    areas, table = load_dataset("germany_larynx"), pd.read_csv(folder / "data.csv")
    ours = np.c_[areas.ids, areas.names.astype(int), areas.observed, areas.expected]
    np.testing.assert_allclose(np.c_[ours, areas.covariates["smoking"]], table)
    edges = np.argwhere(np.triu(areas.adjacency.toarray())) + 1
    np.testing.assert_array_equal(edges, pd.read_csv(folder / "edges.csv"))
    shapes = pytest.importorskip("geopandas").read_file(folder / "shapes.geojson").geometry
    np.testing.assert_allclose(areas.geometry.area, [shape.area for shape in shapes], rtol=1e-3)


def test_germany_downloads_once(data_dir, serve):
    requests = serve(data_dir / "germany_larynx")
    for _ in range(2):
        assert load_dataset("germany_larynx").observed.sum() == 7283
    assert len(requests) == 4


def test_a_changed_file_is_refused_and_not_kept(serve, tmp_path, monkeypatch):
    (tmp_path / "larynx.dat").write_text("0 1.0 1\n")
    serve(tmp_path)
    with pytest.raises(PmcheckError, match="wrong checksum"):
        load_dataset("germany_larynx")
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    monkeypatch.setenv("PMCHECK_DATA", str(tmp_path))
    with pytest.raises(PmcheckError, match="not the original file"):
        load_dataset("germany_larynx")


def test_offline_says_how_to_supply_the_files():
    with pytest.raises(PmcheckError, match=r"offline.*germany\.gra.*PMCHECK_DATA"):
        load_dataset("germany_larynx")


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(PmcheckError, match="'scotland_lip', 'nc_sids', 'germany_larynx'"):
        load_dataset("scotland")
