"""Headless Chromium, which can reach no host."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest


def shown(page, *options):
    """Open a page, and give the JSON that its script leaves as the body."""
    if not (
        browser := os.environ.get("CRAB_TEST_BROWSER")
        or shutil.which("chromium")
        or shutil.which("google-chrome")
    ):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium; set CRAB_TEST_BROWSER")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    command = [browser, *flags.split(), *options, f"--user-data-dir={page.parent}/profile"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    dom = subprocess.run(
        [*command, "--dump-dom", page.as_uri()], capture_output=True, text=True, check=True
    ).stdout
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.S)[1]))
