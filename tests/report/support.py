"""Awkward names, and a browser."""

import json
import os
import re
import shutil
import subprocess
import urllib.request
from contextlib import contextmanager
from html.parser import HTMLParser

import pytest

MARKUP = '<b>&"=1+1'
FORMULA = "=1+1"
DOLLARS = r"$\oops$ 被験者"
WINDOWS = {"-0.1 to 0.5 s": [-0.1, 0.5], "late": [0.1, 0.6]}


class Report(HTMLParser):
    """The text, the tags and the figures' calls of a results folder's report."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self._parts = [], []
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self._parts)
        self.figures = re.findall(r"hpcconn\.figures\.(\w+)\(", self.text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self._parts.append(data)


@contextmanager
def _driver():
    """Yields chromedriver's port. It gets three tries, since it exits if its pick is taken."""
    for _ in range(3):
        command = ["chromedriver", "--port=0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as driver:
            try:
                for line in driver.stdout:
                    if started := re.search(r"y on port (\d+)", line):
                        yield started[1]
                        return
            finally:
                driver.terminate()
    pytest.fail("chromedriver did not start")


@contextmanager
def browser(profile, size="1100,900"):
    """Yields `ask(command, **arguments)`, in the WebDriver protocol."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (chromium and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not installed")
    flags = [
        "--headless",
        "--use-angle=swiftshader",  # WebGL without a graphics card
        "--enable-unsafe-swiftshader",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        f"--window-size={size}",
    ]
    flags += [f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with _driver() as port:
        address = f"http://127.0.0.1:{port}/session"

        def ask(command, method="POST", **arguments):
            body = json.dumps(arguments).encode() if method == "POST" else None
            request = urllib.request.Request(address + command, body, method=method)
            with opener.open(request, timeout=120) as answer:
                return json.load(answer)["value"]

        wanted = {
            "goog:chromeOptions": {"binary": chromium, "args": flags},
            "goog:loggingPrefs": {"browser": "ALL"},
        }
        address += "/" + ask("", capabilities={"alwaysMatch": wanted})["sessionId"]
        try:
            yield ask
        finally:
            ask("", "DELETE")
