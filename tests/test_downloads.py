"""Downloads, from a server of the tests' own on loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import layouts
import pytest

import mijax
from mijax.data import downloads


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path.rpartition("/")[2]
        self.server.requests.append(name)
        fault = self.server.faults.pop(0) if self.server.faults else None
        body = b"<html>Sign in</html>" if fault == "page" else (self.server.folder / name).read_bytes()
        self.send_response(503 if fault == "busy" else 200)
        if fault != "cut silently":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault in ("cut", "cut silently") else body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    server = HTTPServer(("127.0.0.1", 0), Handler)
    server.folder, server.requests, server.faults = tmp_path, [], []
    for seed, name in enumerate(["B01T.mat", "B01E.mat"]):
        layouts.write_bnci(tmp_path / name, [layouts.session(seed)], "2b")
    for name in ("MNE_DATA", "MNE_DATASETS_BNCI_PATH", "MNE_DATASETS_EEGBCI_PATH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("MIJAX_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(downloads, "RETRY_SECONDS", 0)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_a_download_is_retried_and_happens_once(server):
    server.faults += ["busy", "cut"]
    assert len(mijax.load("bciiv2b", subjects=["B01"])) == len(mijax.load("bciiv2b", subjects=["B01"])) == 12
    assert server.requests == ["B01T.mat"] * 3 + ["B01E.mat"]


@pytest.mark.parametrize("fault", ["cut", "cut silently", "page", "busy"])
def test_a_failed_download_leaves_nothing_and_says_what_to_put_where(server, fault, tmp_path):
    server.faults += [fault] * 3
    with pytest.raises(mijax.InputError, match=r"fetch B01T.mat, B01E.mat from .* put them in .*mne_data.*004-2014"):
        mijax.load("bciiv2b", subjects=["B01"])
    assert not [path for path in (tmp_path / "home").rglob("*") if path.is_file()]


def test_an_existing_mne_data_folder_is_reused(server, tmp_path):
    folder = tmp_path / "home/mne_data/MNE-bnci-data/database/data-sets/004-2014"
    folder.mkdir(parents=True)
    for name in ("B01T.mat", "B01E.mat"):
        (tmp_path / name).rename(folder / name)
    assert len(mijax.load("bciiv2b", subjects=["B01"])) == 12 and not server.requests


def test_physionet_files_must_match_their_published_checksums(server, tmp_path, monkeypatch):
    layouts.write_eegmmidb(tmp_path / "S001R04.edf", layouts.session(sfreq=160))
    with pytest.raises(mijax.InputError, match="published checksum"):
        mijax.load("eegmmidb", subjects=["S001"], runs=[4])
    checksum = hashlib.sha256((tmp_path / "S001R04.edf").read_bytes()).hexdigest()
    monkeypatch.setattr(downloads, "published_checksums", lambda name: {"S001/S001R04.edf": checksum})
    assert len(mijax.load("eegmmidb", subjects=["S001"], runs=[4])) == 6


def test_the_real_physionet_file_passes_mnes_checksum(server, real_data):
    server.folder = real_data / "eegmmidb" / "S001"
    assert len(mijax.load("eegmmidb", subjects=["S001"], runs=[4])) == 15
