"""The system's Chromium, driven by playwright."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from integration.harness.requirements import unavailable
from integration.harness.waiting import PATIENCE

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_NO_INTERNET = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@contextmanager
def chromium():
    """Keep it to one module: its event loop occupies the thread, where other suites run their own."""
    path = next(filter(None, map(shutil.which, _NAMES)), None) or unavailable("`chromium` is not on PATH")
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[_NO_INTERNET])


@contextmanager
def tab(browser, **options):
    """A page in a new profile. It fails the test if a script throws, or breaks the security policy."""
    with browser.new_context(**options) as profile:
        profile.set_default_timeout(PATIENCE * 1000)
        page, faults = profile.new_page(), []
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        yield page
        assert not faults
