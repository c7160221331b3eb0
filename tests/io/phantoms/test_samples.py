import hashlib
import threading
import zipfile
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from napari_microwave import Cancelled, InputError, load_phantom
from napari_microwave.cache import CACHE_VARIABLE
from napari_microwave.io import downloads as samples
from napari_microwave.model.phantoms.tissues import Tissue


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves `sample:remote` on loopback, with an empty cache in tmp_path/cache."""
    with zipfile.ZipFile(tmp_path / "remote.zip", "w") as archive:
        archive.write(samples.sample_path("fatty"), "fatty.npz")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/remote.zip"
    digest = hashlib.sha256((tmp_path / "remote.zip").read_bytes()).hexdigest()
    monkeypatch.setitem(samples.SAMPLES, "remote", samples.Sample("Remote", "Credit", url, digest))
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield server
    server.shutdown()
    server.server_close()


def test_the_packaged_samples():
    breast, fatty, dense = (load_phantom(f"sample:{n}") for n in ("breast", "fatty", "dense"))
    gland = [np.count_nonzero(p.tissues == Tissue.GLAND_HIGH) for p in (fatty, breast, dense)]
    assert 0 < gland[0] < gland[1] < gland[2]
    assert Tissue.MALIGNANT in breast.tissues
    assert "Synthetic" in breast.name
    with pytest.raises(InputError, match="sample:brest: .*sample:breast"):
        load_phantom("sample:brest")


def test_a_download_reports_progress_and_is_cached(server, tmp_path):
    reports = []
    phantom = load_phantom("sample:remote", progress=lambda *report: reports.append(report))
    size = (tmp_path / "remote.zip").stat().st_size
    assert reports[-1] == (size, size)
    assert phantom.credit == "Credit"
    (tmp_path / "remote.zip").unlink()
    assert np.array_equal(load_phantom("sample:remote").tissues, phantom.tissues)


def test_a_damaged_cache_is_replaced(server):
    samples.sample_path("remote").write_bytes(b"damaged")
    assert load_phantom("sample:remote").tissues.any()


def test_a_wrong_or_cancelled_download_is_not_kept(server, tmp_path):
    def cancel(received, total):
        raise Cancelled

    with pytest.raises(Cancelled):
        load_phantom("sample:remote", progress=cancel)
    samples.SAMPLES["remote"] = replace(samples.SAMPLES["remote"], sha256="0" * 64)
    with pytest.raises(InputError, match="SHA-256"):
        load_phantom("sample:remote")
    assert not list((tmp_path / "cache").iterdir())


def test_offline_says_where_to_put_the_file(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match="offline.*remote.zip"):
        load_phantom("sample:remote")


def test_the_pinned_hashes_are_those_of_the_published_files(real_data):
    for name, sample in samples.SAMPLES.items():
        if sample.url:
            file = real_data.joinpath(name.split("-")[0], *sample.url.split("/")[6:])
            assert hashlib.sha256(file.read_bytes()).hexdigest() == sample.sha256
