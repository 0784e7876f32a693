"""Serves the explorer to its owner alone, on a machine that others share.

It listens on loopback, where other users can connect too, so every request needs the token. A
cookie would not do: browsers send it to every port of a host. No path of a request names a file.
"""

import getpass
import hmac
import json
import re
import secrets
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

import numpy as np

from hpcconn.anatomy.templates.cortex import package_file
from hpcconn.errors import HpcconnError, IncompleteResults, InputError
from hpcconn.explorer.answers import Answers, Query, Question
from hpcconn.numerics import jit
from hpcconn.results.opening import Results

_LOOPBACK = "127.0.0.1"
_OWN_NAMES = (_LOOPBACK, "localhost", "[::1]")
_HERE = Path(__file__).parent
_FILES = {
    "/": (_HERE / "page.html", "text/html"),
    "/explorer.css": (_HERE / "explorer.css", "text/css"),
    **{f"/{script.name}": (script, "text/javascript") for script in _HERE.glob("*.js")},
    "/plotly.js": (package_file("plotly", "package_data", "plotly.min.js"), "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data: blob:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _plain(value: object) -> object:
    """As JSON holds it, with null for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        is_float = value.dtype.kind == "f"
        return (np.where(np.isfinite(value), value, np.array(None)) if is_float else value).tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


class Explorer(ThreadingHTTPServer):
    def __init__(self, results: Results, port: int) -> None:
        self.answers, self.token = Answers(results), secrets.token_urlsafe(24)
        self.one_at_a_time = threading.Lock()  # one core of a login node is enough
        try:
            super().__init__((_LOOPBACK, port), _Request)
        except OSError as error:
            raise InputError(
                f"--port: {port} cannot be used ({error.strerror}). Name another, or leave it out."
            ) from None

    @property
    def url(self) -> str:
        return f"http://{_LOOPBACK}:{self.server_port}/?token={self.token}"

    def handle_error(self, request: Any, client_address: tuple[str, int]) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may hang up at any time
            super().handle_error(request, client_address)


class _Request(BaseHTTPRequestHandler):
    server: Explorer
    timeout = 60

    def do_GET(self) -> None:
        path, _, arguments = self.path.partition("?")
        query = dict(parse_qsl(arguments, keep_blank_values=True))
        # Any port: a tunnel's near end may have another number.
        host = re.sub(r":\d+$", "", self.headers.get("Host", "").lower())
        if host not in _OWN_NAMES:
            self._send(HTTPStatus.FORBIDDEN, f"Open this page as {_LOOPBACK} or localhost.")
        elif not hmac.compare_digest(query.get("token", "").encode(), self.server.token.encode()):
            self._send(HTTPStatus.FORBIDDEN, "Open the whole address that `hpcconn view` printed.")
        elif path in _FILES:
            file, kind = _FILES[path]
            text = file.read_text(encoding="utf-8")
            text = text.replace("{token}", self.server.token) if path == "/" else text
            self._send(HTTPStatus.OK, text, kind)
        elif question := self.server.answers.questions.get(path[1:]):
            self._send(*self._answer(question, query))
        else:
            self._send(HTTPStatus.NOT_FOUND, "There is no such page.")

    def _answer(self, question: Question, query: Query) -> tuple[HTTPStatus, str, str]:
        try:
            with self.server.one_at_a_time:
                return HTTPStatus.OK, json.dumps(_plain(question(query))), "application/json"
        except InputError as error:
            return HTTPStatus.BAD_REQUEST, str(error), "text/plain"
        except (HpcconnError, OSError) as error:
            advice = "If the study has run again since, start `hpcconn view` again."
            return HTTPStatus.CONFLICT, f"{error} {advice}", "text/plain"
        except Exception:
            traceback.print_exc()
            return HTTPStatus.INTERNAL_SERVER_ERROR, "A fault: see the terminal.", "text/plain"

    def _send(self, status: HTTPStatus, text: str, kind: str = "text/plain") -> None:
        body = text.encode("utf-8", "replace")
        self.send_response(status)
        described = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (described | _HEADERS).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Nothing, since every request's line holds the token."""


def _login() -> str:
    with suppress(KeyError, OSError):  # a container may not know its user
        return f"{getpass.getuser()}@{socket.gethostname()}"
    return socket.gethostname()


def serve(results: Results, port: int, say: Callable[[str], None]) -> None:
    """Until Ctrl-C or SIGTERM."""
    for ending in (signal.SIGINT, signal.SIGTERM):  # a shell's background job ignores the first
        signal.signal(ending, signal.default_int_handler)
    with jit.without_saving(), suppress(KeyboardInterrupt), Explorer(results, port) as server:
        with suppress(IncompleteResults):  # the page says so where it matters
            server.answers.warm_up()
        port = server.server_port
        say(
            f"Open {server.url}\n"
            "If your browser is on another computer, first run this there:\n"
            f"  ssh -N -L {port}:{_LOOPBACK}:{port} {_login()}\n"
            "The address is the key to these results. Ctrl-C ends the explorer."
        )
        server.serve_forever()
