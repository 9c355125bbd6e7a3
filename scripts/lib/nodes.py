"""What the Python scripts share: the servers that they start, and a minimal DNS client."""

from __future__ import annotations

import contextlib
import json
import os
import random
import re
import socket
import struct
import subprocess
import time
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
BEEHIVE = os.environ.get("BEEHIVE", str(ROOT / "target/release/beehive"))
# Nothing listens there, so a node that is given it can reach no resolver.
NO_UPSTREAM = 9
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_ports_given: set[int] = set()


def free_port() -> int:
    """A port below the ephemeral range that is free for UDP and TCP."""
    while True:
        port = random.SystemRandom().randrange(10000, 30000)
        with contextlib.suppress(OSError), socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            if port not in _ports_given:
                _ports_given.add(port)
                return port


def wait_until(what: str, holds: Callable[[], object], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(OSError):
            if holds():
                return
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.01)


def query_bytes(labels: Sequence[bytes], ident: int = 0, rtype: int = 1) -> bytes:
    """A query for an address, with RD."""
    name = b"".join(bytes([len(label)]) + label for label in labels)
    return struct.pack(">6H", ident, 0x0100, 1, 0, 0, 0) + name + struct.pack(">BHH", 0, rtype, 1)


class Server:
    """A process that answers DNS on a port of its own. It is killed on leaving a `with`."""

    def __init__(self, folder: Path, cpu: int | None = None, host: str = "127.0.0.1") -> None:
        self.host, self.port = host, free_port()
        self.dir = folder / str(self.port)
        self.dir.mkdir()
        self.cpu = cpu
        self.command: list[str] = []
        self.process: subprocess.Popen[bytes]
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.settimeout(5)
        self.socket.connect((self.host, self.port))

    def __enter__(self) -> Any:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self.socket.close()

    def start(self) -> None:
        pin = [] if self.cpu is None else ["taskset", "-c", str(self.cpu)]
        with open(self.dir / "log", "ab") as log:
            self.process = subprocess.Popen(pin + self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        wait_until(f"{self.command[0]} listens", self._listens)

    def _listens(self) -> bool:
        if self.process.poll() is not None:
            raise RuntimeError((self.dir / "log").read_text())
        socket.create_connection((self.host, self.port), timeout=1).close()
        return True

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def address(self, name: str | Sequence[bytes]) -> str | None:
        """The last address in the answer for a name, given as text or as labels."""
        self.socket.send(query_bytes(name.encode().split(b".") if isinstance(name, str) else name))
        reply = self.socket.recv(512)
        return socket.inet_ntoa(reply[-4:]) if reply[7] else None

    def pid(self) -> int:
        return self.process.pid

    def cpu_seconds(self) -> float:
        tasks = Path(f"/proc/{self.pid()}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9

    def memory(self, field: str = "VmRSS") -> int:
        """Bytes resident now, or with VmHWM at the most so far."""
        return 1024 * int(Path(f"/proc/{self.pid()}/status").read_text().split(f"{field}:")[1].split()[0])

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.pid()}/fd"))

    def dnsperf(self, queries: Path, *flags: object) -> tuple[int, int]:
        """The queries sent, and those that got NOERROR. The whole report is left in the server's folder."""
        command = ["dnsperf", "-s", self.host, "-p", self.port, "-d", queries, "-b", 4096, *flags]
        report = subprocess.check_output(list(map(str, command)), stderr=subprocess.STDOUT, text=True)
        (self.dir / "report").write_text(report)
        sent, good = (re.search(field, report) for field in (r"sent:\s+(\d+)", r"codes:.*NOERROR (\d+)"))
        return int(sent[1]) if sent else 0, int(good[1]) if good else 0


class Checks:
    """Prints each finding, and ends the program with the count."""

    def __init__(self) -> None:
        self.results: list[bool] = []

    def note(self, holds: bool, finding: str) -> None:
        self.results.append(holds)
        print("ok  " if holds else "FAIL", finding, flush=True)

    def conclude(self) -> None:
        print(f"{self.results.count(True)} passed, {self.results.count(False)} failed")
        raise SystemExit(not all(self.results))


class Node(Server):
    def __init__(
        self, folder: Path, upstream: int | str | None, *flags: object, cpu: int | None = None, host: str = "127.0.0.1"
    ) -> None:
        """Without an `upstream`, the flags must name root hints."""
        super().__init__(folder, cpu, host)
        self.admin = f"{host}:{free_port()}"
        self.cluster = f"{host}:{free_port()}"
        self.target = ["--admin", self.admin, "--data-dir", str(self.dir / "data")]
        upstream = f"127.0.0.1:{upstream}" if isinstance(upstream, int) else upstream
        self.command = [BEEHIVE, "serve", "--listen", f"{host}:{self.port}"]
        self.command += ["--upstream", upstream] if upstream else []
        self.command += self.target + [str(flag) for flag in flags]

    def join(self, seed: str) -> Node:
        secret = self.dir.parent / "secret"
        subprocess.run([BEEHIVE, "keygen", "--keep", secret], check=True)
        self.command += ["--cluster-listen", self.cluster, "--secret-file", str(secret), "--join", seed]
        return self

    def run(self, *words: object) -> str:
        return subprocess.check_output([BEEHIVE, *map(str, words), *self.target], text=True)

    def token(self) -> str:
        return (self.dir / "data/admin.token").read_text().strip()

    def api(self, route: str, method: str = "GET", body: object = None) -> Any:
        headers = {"Authorization": f"Bearer {self.token()}", "Content-Type": "application/json"}
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self.admin}{route}", data, headers, method=method)
        with HTTP.open(request, timeout=30) as response:
            return json.load(response)

    def status(self) -> Any:
        return self.api("/v1/status")


def start_ring(stack: contextlib.ExitStack, nodes: list[Node]) -> list[Node]:
    for node in nodes:
        stack.enter_context(node.join(nodes[0].cluster))
    settle(nodes)
    return nodes


def settle(nodes: Sequence[Node]) -> None:
    wait_until("the ring is whole", lambda: all(node.status()["ring_size"] == len(nodes) for node in nodes))
