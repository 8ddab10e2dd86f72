import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from asyncfl import mptfla
from asyncfl._compat import services
from asyncfl.ptbfla import PtbFla, service_get, service_post
from support import needs

REPLIES = {"/data": (200, '{"é": [1, 2.5]}'), "/empty": (204, ""), "/page": (200, "<html>"), "/broken": (500, "{}")}


class Service(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/silent":
            self.rfile.read()  # until the caller gives up
        elif self.path == "/garbled":
            self.wfile.write(b"no HTTP\r\n")
        else:
            self.reply(*REPLIES[self.path])

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.reply(201, json.dumps([self.headers["Content-Type"], body]))

    def reply(self, status, text):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def url(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_json_goes_both_ways_from_a_function_or_a_method(url):
    for get in (service_get, PtbFla(1, 0).service_get, mptfla.PtbFla(1, 0).service_get):
        assert get(f"{url}/data") == {"é": [1, 2.5]}
    for post in (service_post, PtbFla(1, 0).service_post, mptfla.PtbFla(1, 0).service_post):
        assert post(url, {"a": (1, "é")}) == ["application/json", {"a": [1, "é"]}]
    assert service_post(url, None) == ["application/json", None]
    assert service_get(f"{url}/empty") is None


def test_arrays_are_posted_as_lists(url):
    assert service_post(url, [needs.module("numpy").arange(2)])[1] == [[0, 1]]


@pytest.mark.parametrize(("path", "words"), [("/page", "not JSON"), ("/broken", "500"), ("/garbled", "no HTTP")])
def test_a_bad_reply_warns_at_the_callers_line(url, path, words):
    with pytest.warns(RuntimeWarning, match=words) as caught:
        assert service_get(url + path) is None
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("limit", "value", "path", "words"),
    [("_TIMEOUT", 0.05, "/silent", "timed out"), ("_MAX_REPLY_BYTES", 5, "/data", "longer than 5 bytes")],
)
def test_a_reply_has_limits(url, monkeypatch, limit, value, path, words):
    monkeypatch.setattr(services, limit, value)
    with pytest.warns(RuntimeWarning, match=words):
        assert service_get(url + path) is None


def test_a_request_that_cannot_be_made_warns(url, base_port, tmp_path):
    (file := tmp_path / "data.json").write_text("1")
    for address, data, words in [
        (f"http://127.0.0.1:{base_port}", 1, "refused"),
        (url, {1}, "no form for a set"),
        (file.as_uri(), 1, "must begin with http"),
    ]:
        with pytest.warns(RuntimeWarning, match=words):
            assert service_post(address, data) is None
