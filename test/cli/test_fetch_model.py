"""Every call names a server on loopback; the default address is never used."""

import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from recordings import contents

from simsync_ros.cli.main import main

MODEL = bytes(range(256)) * 3000
HASH = hashlib.sha256(MODEL).hexdigest()
NAME = "depth_anything_v2_small.onnx"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status, length, body = {
            "/model": (200, len(MODEL), MODEL),
            "/moved": (302, 0, b""),
            "/cut": (200, len(MODEL), MODEL[:1000]),
            "/portal": (200, 6, b"log in"),
            "/huge": (200, 10**12, b"."),
        }.get(self.path, (404, 0, b""))
        self.send_response(status)
        self.send_header("Location", "/model")
        self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def server():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(autouse=True)
def _stay_here(monkeypatch, tmp_path):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def fetch(url, *more):
    return main(["fetch-model", "--url", url, "--sha256", HASH, *map(str, more)])


def test_the_model_is_fetched_once_and_its_path_printed(server, tmp_path, capsys):
    assert fetch(f"{server}/moved") == 0
    assert contents(tmp_path / "simsync") == {NAME: MODEL}
    assert fetch(f"{server}/gone") == 0
    assert capsys.readouterr().out.splitlines() == [str(tmp_path / "simsync" / NAME)] * 2


@pytest.mark.parametrize(
    ("path", "cause"),
    [("cut", "after 1000 of"), ("portal", "SHA-256"), ("gone", "404"), ("huge", "limit")],
)
def test_a_failed_download_leaves_nothing(server, tmp_path, capsys, path, cause):
    assert fetch(f"{server}/{path}", "--out", tmp_path) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert contents(tmp_path) == {}


def test_the_official_hash_is_the_default(server, tmp_path, capsys):
    assert main(["fetch-model", "--url", f"{server}/model", "--out", str(tmp_path)]) == 2
    assert "not afb6a5c28f3b" in capsys.readouterr().err


def test_offline_it_says_where_to_put_the_file_and_then_accepts_it(tmp_path, capsys):
    target = tmp_path / "mine.onnx"
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/model"
        assert fetch(url, "--out", target) == 2
        assert f"save {url} as {target}" in capsys.readouterr().err
        target.write_bytes(MODEL)
        assert fetch(url, "--out", target) == 0


def test_another_file_is_not_overwritten(server, tmp_path, capsys):
    (tmp_path / "mine.onnx").write_bytes(b"my own network")
    assert fetch(f"{server}/model", "--out", tmp_path / "mine.onnx") == 2
    assert "remove it or give another --out" in capsys.readouterr().err
    assert contents(tmp_path) == {"mine.onnx": b"my own network"}
