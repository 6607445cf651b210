"""Chromium and Firefox behind one small interface, so that a page's test is written once.

Playwright drives only its own build of Firefox, so Marionette drives the one that people have.
"""

import contextlib
import json
import shutil
import socket
import time

import pytest


def eventually(condition):
    deadline = time.monotonic() + 30
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


class Browser:
    """`js` evaluates an expression, in which `$` and `$$` find one element and all."""

    HELPERS = (
        "const $ = (s) => document.querySelector(s), $$ = (s) => [...document.querySelectorAll(s)];"
    )

    def text(self, selector):
        return self.js(f"$({json.dumps(selector)}).innerText")

    def fill(self, text):
        """Replace the text of the field that has the focus."""
        self.js("document.activeElement.select()")
        self.type(text)


class Chromium(Browser):
    def __init__(self, browser):
        self._browser = browser
        self.page = None
        self.complaints = []

    @classmethod
    @contextlib.contextmanager
    def started(cls, _directory):
        playwright = pytest.importorskip("playwright.sync_api")
        if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
            pytest.skip("Chromium is not installed (Debian's chromium)")
        with playwright.sync_playwright() as driver:
            yield cls(driver.chromium.launch(executable_path=program))

    def begin(self, **options):
        """With nothing kept from before. `options` are those of Playwright's `new_page`."""
        if self.page:
            self.page.close()
        self.page = self._browser.new_page(**options)
        self.complaints = []
        self.page.on("pageerror", lambda error: self.complaints.append(error))
        self.page.on("console", lambda message: self.complaints.append(message.text))
        self.page.on("dialog", lambda dialog: dialog.accept())

    def open(self, path):
        self.page.goto(path.as_uri())

    def reload(self):
        self.page.reload()

    def js(self, expression):
        return self.page.evaluate(f"() => {{ {self.HELPERS} return {expression}; }}")

    def click(self, selector, number=0):
        self.page.locator(selector).nth(number).click()

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def type(self, text):
        self.page.keyboard.type(text)

    def downloaded(self, action):
        with self.page.expect_download() as download:
            action()
        return download.value.path().read_bytes()


class Firefox(Browser):
    complaints = ()

    def __init__(self, client, downloads):
        self._client = client
        self._downloads = downloads

    @classmethod
    @contextlib.contextmanager
    def started(cls, directory):
        marionette = pytest.importorskip("marionette_driver.marionette")
        if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
            pytest.skip("Firefox is not installed (Debian's firefox-esr)")
        downloads = directory / "downloads"
        downloads.mkdir()
        preferences = {
            "browser.download.folderList": 2,
            "browser.download.dir": str(downloads),
            "browser.download.alwaysOpenPanel": False,
        }
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        client = marionette.Marionette(
            bin=program,
            port=port,
            headless=True,
            prefs=preferences,
            workspace=str(directory),
            gecko_log=str(directory / "gecko.log"),
        )
        try:
            client.start_session({"unhandledPromptBehavior": "accept"})
            yield cls(client, downloads)
        finally:
            client.cleanup()

    def begin(self):
        """Each file has a storage of its own."""

    def open(self, path):
        self._client.navigate(path.as_uri())

    def reload(self):
        self._client.refresh()

    def js(self, expression):
        return self._client.execute_script(f"{self.HELPERS} return {expression};", sandbox=None)

    def click(self, selector, number=0):
        element = self._client.find_elements("css selector", selector)[number]
        self._client.execute_script("arguments[0].scrollIntoView({block: 'center'})", [element])
        element.click()

    def press(self, *keys):
        codes = {"Enter": "\ue006", "Escape": "\ue00c", "ArrowDown": "\ue015"}
        self.type("".join(codes.get(key, key) for key in keys))

    def type(self, text):
        self._client.actions.sequence("key", "keyboard").send_keys(text).perform()

    def downloaded(self, action):
        def finished():
            files = list(self._downloads.iterdir())
            return len(files) == 1 and files[0].stat().st_size and files[0]

        action()
        file = eventually(lambda: not any(self._downloads.glob("*.part")) and finished())
        data = file.read_bytes()
        file.unlink()
        return data
