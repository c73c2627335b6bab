"""Downloads, and the studies that ship with the package."""

import hashlib
import http.server
import shutil
import socket
import threading
from pathlib import Path

import numpy as np
import pytest

import stjax
from stjax.io import InputError, load_config, load_study
from stjax.io.datasets import store, toronto

CONFIGS = Path(__file__).parents[3] / "configs"
CONTENT = b"date,value\n2021-01-01,5\n"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(store.platformdirs, "user_cache_dir", lambda _: str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "cache"


@pytest.fixture
def server():
    """A loopback server of the bytes in `.files`, which records what it is asked for."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            served.requests.append(self.path)
            body = served.files.get(self.path[1:])
            self.send_response(404 if body is None else 200)
            self.end_headers()
            self.wfile.write(body or b"")

        def log_message(self, *arguments):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.files, served.requests = {}, []
        served.url = f"http://127.0.0.1:{served.server_port}"
        threading.Thread(target=served.serve_forever, args=(0.01,)).start()
        yield served
        served.shutdown()


def remote(url):
    return [store.RemoteFile("a.csv", f"{url}/a.csv", hashlib.sha256(CONTENT).hexdigest())]


def test_a_file_is_downloaded_once_and_again_if_damaged(server, cache):
    server.files["a.csv"] = CONTENT
    for _ in range(2):
        assert store.fetch(remote(server.url), None, cache) == [CONTENT]
    assert len(server.requests) == 1
    (cache / "a.csv").write_bytes(b"damaged")
    assert store.fetch(remote(server.url), None, cache) == [CONTENT]


@pytest.mark.parametrize(("body", "cause"), [(b"altered", "another SHA-256"), (None, "404")])
def test_a_bad_download_is_not_kept(server, cache, body, cause):
    server.files["a.csv"] = body
    with pytest.raises(InputError, match=cause):
        store.fetch(remote(server.url), None, cache)
    assert not list(cache.iterdir())


def test_offline_the_error_says_what_to_fetch_and_where_to_put_it(cache):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        (file,) = remote(f"http://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(InputError) as caught:
            store.fetch([file], None, cache)
    assert all(part in str(caught.value) for part in (*file, str(cache), "STJAX_DATA"))


def test_a_local_folder_is_checked_and_nothing_is_downloaded(server, tmp_path, cache):
    with pytest.raises(InputError, match=f"lacks 1(?s:.*){server.url}"):
        store.fetch(remote(server.url), str(tmp_path), cache)
    (tmp_path / "a.csv").write_bytes(b"altered")
    with pytest.raises(InputError, match="SHA-256 differs"):
        store.fetch(remote(server.url), str(tmp_path), cache)
    (tmp_path / "a.csv").write_bytes(CONTENT)
    assert store.fetch(remote(server.url), str(tmp_path), cache) == [CONTENT]
    assert server.requests == []


def test_the_city_is_seeded_labelled_and_outlives_its_cache(cache):
    config = load_config(CONFIGS / "city.toml", ["synthetic=false", "demand.spacing=2"])
    first = load_study(config)
    shutil.rmtree(cache)
    cache.write_text("a file, so the cache cannot be made")
    assert first.synthetic and first.notes == ()
    assert load_study(config).inputs == first.inputs
    other = load_config(CONFIGS / "city.toml", ["dataset.seed=1", "demand.spacing=2"])
    assert load_study(other).inputs != first.inputs


def test_hotelling_is_the_unit_line_with_rates_three_and_one():
    problem = load_study(load_config(CONFIGS / "hotelling.toml")).problem
    x, t = ((np.arange(count) + 0.5) / 400 for count in (400, 200))
    np.testing.assert_allclose(problem.demand, np.full((400, 1), 1 / 400))
    np.testing.assert_allclose(problem.spatial_rows(slice(None)), np.column_stack([x, 1 - x]))
    np.testing.assert_allclose(400 * problem.capacity, [[3] * 200, [1] * 200])
    np.testing.assert_allclose(problem.temporal_cost, [10 * t])


def test_toronto_from_a_download_to_the_published_costs(toronto_data, server, monkeypatch):
    server.files = {file.name: (toronto_data / file.name).read_bytes() for file in toronto.SOURCES}
    mirrored = [file._replace(url=f"{server.url}/{file.name}") for file in toronto.SOURCES]
    monkeypatch.setattr(toronto, "SOURCES", mirrored)
    monkeypatch.delenv("STJAX_DATA")
    census = load_study(load_config(CONFIGS / "toronto.toml", ["demand.total="]))
    totals = np.asarray(census.problem.demand).sum(axis=0)
    np.testing.assert_allclose(totals, [456_945, 901_460, 885_650, 517_175], rtol=1e-12)

    study = load_study(load_config(CONFIGS / "toronto.toml"))
    assert len(server.requests) == 4 and len(study.area_ids) == 158
    assert study.notes == () and not study.synthetic and "City of Toronto" in study.credits[0]
    by_station = np.asarray(study.problem.capacity).sum(axis=1)
    np.testing.assert_allclose(by_station, [1_095_000 / 5] * 5 + [1_095_000 / 16] * 16)
    solution = stjax.solve(study.problem)
    assert solution.served == pytest.approx(1_650_000, rel=1e-6)
    assert solution.spatial_cost / solution.served == pytest.approx(3.02, abs=0.01)
    assert solution.temporal_cost / solution.served == pytest.approx(22.09, abs=0.01)
