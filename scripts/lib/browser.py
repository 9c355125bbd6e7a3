"""Just enough of WebDriver to use a page in headless Chromium, and a reverse proxy to put in front of that page."""

from __future__ import annotations

import base64
import contextlib
import http.client
import http.server
import json
import subprocess
import threading
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nodes import HTTP, free_port, wait_until

TAB, ENTER, ESCAPE = "\ue004", "\ue007", "\ue00c"
# Unlike 127.0.0.1, a name gets none of the features that a browser keeps for HTTPS.
PROXY_HOST = "proxy.test"


class Proxy(http.server.ThreadingHTTPServer):
    """Serves the admin port at `target` under /dns/. If `target` is a status instead, each request gets that."""

    request_queue_size = 64

    def __init__(self, stack: contextlib.ExitStack, target: str | int) -> None:
        super().__init__(("127.0.0.1", 0), Relay)
        self.target = target
        self.url = f"http://{PROXY_HOST}:{self.server_port}/dns/"
        threading.Thread(target=self.serve_forever, args=(0.05,)).start()
        stack.callback(self.server_close)
        stack.callback(self.shutdown)


class Relay(http.server.BaseHTTPRequestHandler):
    server: Proxy

    def relay(self) -> None:
        target, body = self.server.target, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with contextlib.suppress(OSError, http.client.HTTPException):
            if isinstance(target, int) or not self.path.startswith("/dns/"):
                self.send_error(target if isinstance(target, int) else 404)
                return
            with contextlib.closing(http.client.HTTPConnection(target, timeout=30)) as node:
                node.request(self.command, self.path.removeprefix("/dns"), body or None, dict(self.headers))
                reply = node.getresponse()
                self.send_response_only(reply.status)
                for name, value in reply.getheaders():
                    self.send_header(name, value)
                self.send_header("Connection", "close")
                self.end_headers()
                self.wfile.write(reply.read())

    do_GET = do_PUT = do_POST = do_PATCH = do_DELETE = relay

    def log_message(self, format: str, *args: object) -> None:
        pass


class Browser:
    def __init__(self, stack: contextlib.ExitStack) -> None:
        port = free_port()
        driver = subprocess.Popen(["chromedriver", f"--port={port}"], stdout=subprocess.DEVNULL)
        stack.callback(driver.wait)
        stack.callback(driver.terminate)
        self.url = f"http://127.0.0.1:{port}"
        wait_until("chromedriver listens", lambda: self.call("/status", method="GET"))
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--no-proxy-server"]
        hosts = f"MAP {PROXY_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        flags += ["--disable-background-networking", f"--host-resolver-rules={hosts}"]
        wanted = {"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "WARNING"}}
        self.url += "/session/" + self.call("/session", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]
        stack.callback(self.call, "", method="DELETE")

    def call(self, route: str, body: object = None, method: str = "POST") -> Any:
        data = None if body is None else json.dumps(body).encode()
        with HTTP.open(urllib.request.Request(self.url + route, data, method=method), timeout=90) as response:
            return json.load(response)["value"]

    def value(self, expression: str, *arguments: object) -> Any:
        return self.call("/execute/sync", {"script": f"return {expression}", "args": arguments})

    def text(self, selector: str) -> str:
        return str(self.value("document.querySelector(arguments[0])?.innerText ?? ''", selector))

    def count(self, selector: str) -> int:
        return int(self.value("document.querySelectorAll(arguments[0]).length", selector))

    def wait_for(self, selector: str, text: str) -> None:
        try:
            wait_until(f"{selector} says {text}", lambda: text in self.text(selector), 30)
        except TimeoutError as error:
            raise TimeoutError(f"{error}; it says: {self.text(selector)}") from None

    def on_element(self, selector: str, action: str, body: object) -> None:
        """The page redraws its tables as they change, so this tries until it meets an element that stays."""

        def act() -> bool:
            [element] = self.call("/element", {"using": "css selector", "value": selector}).values()
            self.call(f"/element/{element}/{action}", body)
            return True

        wait_until(f"{selector} takes {action}", act, 30)

    def click(self, selector: str) -> None:
        self.on_element(selector, "click", {})

    def tap(self, selector: str) -> None:
        """Touches the screen where the element is. Unlike a click, it does not scroll there first."""
        wait_until(f"{selector} is on the screen", lambda: self.on_screen(selector), 30)
        point = self.on_screen(selector)[0]
        for kind, points in (("touchStart", [point]), ("touchEnd", [])):
            touch = {"type": kind, "touchPoints": points}
            self.call("/goog/cdp/execute", {"cmd": "Input.dispatchTouchEvent", "params": touch})

    def on_screen(self, selector: str) -> list[dict[str, float]]:
        """The middle of each of these elements that is wholly on the screen."""
        script = """[...document.querySelectorAll(arguments[0])].map(each => each.getBoundingClientRect())
            .filter(box => box.width && box.top >= 0 && box.bottom <= innerHeight && box.right <= innerWidth)
            .map(box => ({x: box.x + box.width / 2, y: box.y + box.height / 2}))"""
        return list(self.value(script, selector))

    def submit(self, form: str, **fields: object) -> None:
        """Replaces the text of these fields, or picks a file for them, and presses the form's button."""
        for name, text in fields.items():
            self.on_element(f"#{form} [name={name}]", "clear", {})
            if text:
                self.on_element(f"#{form} [name={name}]", "value", {"text": str(text)})
        self.click(f"#{form} button:not([type])")

    def type(self, keys: str) -> None:
        presses = [{"type": kind, "value": key} for key in keys for kind in ("keyDown", "keyUp")]
        self.call("/actions", {"actions": [{"type": "key", "id": "keys", "actions": presses}]})

    def tab_to(self, selector: str) -> None:
        for _ in range(100):
            self.type(TAB)
            if self.value("document.activeElement.matches(arguments[0])", selector):
                return
        raise AssertionError(f"the keyboard does not reach {selector}")

    def paste(self) -> None:
        keys = {"type": "keyDown", "commands": ["paste"]}
        self.call("/goog/cdp/execute", {"cmd": "Input.dispatchKeyEvent", "params": keys})

    @contextlib.contextmanager
    def new_tab(self, url: str) -> Iterator[None]:
        former = self.call("/window", method="GET")
        self.call("/window", {"handle": self.call("/window/new", {"type": "tab"})["handle"]})
        try:
            self.emulate(1280, 1000)
            self.call("/url", {"url": url})
            yield
        finally:
            self.call("/window", method="DELETE")
            self.call("/window", {"handle": former})

    def emulate(self, width: int, height: int, scheme: str = "light") -> None:
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
        self.call("/goog/cdp/execute", {"cmd": "Emulation.setDeviceMetricsOverride", "params": size})
        media = {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
        self.call("/goog/cdp/execute", {"cmd": "Emulation.setEmulatedMedia", "params": media})

    def screenshot(self, path: Path) -> None:
        path.write_bytes(base64.b64decode(self.call("/screenshot", method="GET")))
