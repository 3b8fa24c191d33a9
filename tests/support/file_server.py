"""A web server on loopback, in place of the hosts of data sets and weights."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import layouts
import pytest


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
    monkeypatch.setattr("mijax.downloads.RETRY_SECONDS", 0)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()
