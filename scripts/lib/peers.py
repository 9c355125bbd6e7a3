"""The servers that beehive is measured beside, and the stand-ins for an upstream behind them."""

from __future__ import annotations

import select
import socket
import struct
import threading
import time
import zlib
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from nodes import Server, free_port

AAAA = 28
# TTLs in seconds, as often as each is to be drawn. An assumption, not a survey.
MIXED_TTLS = [10] * 3 + [30] * 7 + [60] * 15 + [300] * 30 + [1800] * 10 + [3600] * 20 + [21600] * 5 + [86400] * 10

ECHO = r"""
#define _GNU_SOURCE
#include <netinet/in.h>
#include <stdlib.h>
#define COUNT 64
static char data[COUNT][2048];
static struct sockaddr_in clients[COUNT];
static struct iovec parts[COUNT];
static struct mmsghdr headers[COUNT];

int main(int argc, char **argv) {
    struct sockaddr_in own = {.sin_family = AF_INET, .sin_port = htons(atoi(argv[argc - 1]))};
    own.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int sockets[] = {socket(AF_INET, SOCK_DGRAM, 0), socket(AF_INET, SOCK_STREAM, 0)}, bytes = 4 << 20;
    setsockopt(sockets[0], SOL_SOCKET, SO_RCVBUF, &bytes, sizeof bytes);
    for (int i = 0; i < 2; i++)
        if (bind(sockets[i], (struct sockaddr *)&own, sizeof own)) return 1;
    listen(sockets[1], 16);
    for (int i = 0; i < COUNT; i++) {
        parts[i].iov_base = data[i], parts[i].iov_len = sizeof data[i];
        headers[i].msg_hdr.msg_name = &clients[i], headers[i].msg_hdr.msg_namelen = sizeof clients[i];
        headers[i].msg_hdr.msg_iov = &parts[i], headers[i].msg_hdr.msg_iovlen = 1;
    }
    while (1) {
        int count = recvmmsg(sockets[0], headers, COUNT, MSG_WAITFORONE, 0);
        for (int i = 0; i < count; i++) data[i][2] |= 128, parts[i].iov_len = headers[i].msg_len;
        sendmmsg(sockets[0], headers, count < 0 ? 0 : count, 0);
        for (int i = 0; i < count; i++) parts[i].iov_len = sizeof data[i];
    }
}
"""


class Configured(Server):
    def configure(self, lines: list[str], *command: str) -> None:
        """Writes the config file, for which {} stands in the command."""
        (self.dir / "config").write_text("\n".join(lines) + "\n")
        self.command = [word.replace("{}", str(self.dir / "config")) for word in command]


class Echo(Configured):
    """Sends each datagram back, in batches: what the sockets alone cost."""

    def __init__(self, folder: Path, _upstream: int, cpu: int | None = None) -> None:
        super().__init__(folder, cpu)
        self.configure([ECHO], "sh", "-c", f"cc -O2 -x c {{}} -o {{}}.out && exec {{}}.out {self.port}")


class Unbound(Configured):
    def __init__(self, folder: Path, upstream: int, cpu: int | None = None, **extra: str) -> None:
        super().__init__(folder, cpu)
        settings = {
            "interface": f"127.0.0.1@{self.port}", "username": '""', "chroot": '""', "pidfile": '""',
            "use-syslog": "no", "module-config": '"iterator"', "do-not-query-localhost": "no", "do-ip6": "no",
            "msg-cache-size": "1g", "rrset-cache-size": "2g", "so-rcvbuf": "4m", "prefetch": "yes",
            "incoming-num-tcp": "64", **extra,
        }  # fmt: skip
        lines = ["server:", *(f"  {key}: {value}" for key, value in settings.items())]
        lines += ["forward-zone:", '  name: "."', f"  forward-addr: 127.0.0.1@{upstream}"]
        self.configure(lines, "unbound", "-d", "-c", "{}")


class Knot(Configured):
    def __init__(self, folder: Path, upstream: int, cpu: int | None = None) -> None:
        super().__init__(folder, cpu)
        lines = [f"net.listen('127.0.0.1', {self.port})", "cache.size = 1 * GB", "trust_anchors.remove('.')"]
        lines += [f"pcall(modules.unload, '{module}')" for module in ("priming", "detect_time_skew", "ta_update")]
        lines += [f"policy.add(policy.all(policy.STUB('127.0.0.1@{upstream}')))"]
        self.configure(lines, "kresd", "-n", "-c", "{}", str(self.dir))


class Dnsdist(Configured):
    def __init__(self, folder: Path, upstream: int, cpu: int | None = None) -> None:
        super().__init__(folder, cpu)
        lines = [f"setLocal('127.0.0.1:{self.port}')", "setSecurityPollSuffix('')"]
        lines += ["setUDPMultipleMessagesVectorSize(64)", f"newServer('127.0.0.1:{upstream}'):setUp()"]
        lines += ["getPool(''):setCache(newPacketCache(2000000))"]
        self.configure(lines, "dnsdist", "--supervised", "--disable-syslog", "-C", "{}")


class Nsd(Configured):
    """A quick upstream. Names under sN.example. have N addresses, and two aliases lead there from alias.example."""

    def __init__(self, folder: Path, cpu: int | None = None) -> None:
        super().__init__(folder, cpu)
        records = [f"*.s{size}.example. A 192.0.2.{last}" for size in range(1, 5) for last in range(size)]
        records += ["*.alias.example. CNAME site.traffic.cdn.example.", "*.cdn.example. CNAME edge.west.s2.example."]
        (self.dir / "zone").write_text("\n".join(["$TTL 1d", ". SOA a. a. 1 1 1 1 1d", ". NS a.", *records, ""]))
        lines = ["server:", f"  ip-address: 127.0.0.1@{self.port}", f'  zonesdir: "{self.dir}"', "  rrl-ratelimit: 0"]
        lines += [f'  {key}: ""' for key in ("username", "database", "pidfile", "xfrdfile")]
        lines += [f'  xfrdir: "{self.dir}"', '  zonelistfile: "list"', "  minimal-responses: yes"]
        lines += ["remote-control:", "  control-enable: no", "zone:", '  name: "."', '  zonefile: "zone"']
        self.configure(lines, "nsd", "-d", "-c", "{}")

    def kill(self) -> None:
        # It has children, which it ends only if it is asked to stop.
        self.process.terminate()
        self.process.wait()


class DistantUpstream:
    """Answers every name with one address and a TTL of its own, after a delay, and counts the queries."""

    def __init__(self, delay: float, host: str = "127.0.0.1", ttls: Sequence[int] = MIXED_TTLS) -> None:
        self.delay, self.ttls, self.port, self.queries = delay, ttls, free_port(), 0
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self.socket.bind((host, self.port))
        threading.Thread(target=self.serve, daemon=True).start()

    def answer(self, digest: int) -> tuple[int, bytes]:
        return self.ttls[digest % len(self.ttls)], socket.inet_aton("192.0.2.1")

    def reply_to(self, query: bytes) -> bytes:
        question = query[12 : query.index(0, 12) + 5]
        ttl, address = self.answer(zlib.crc32(question.lower()))
        rtype, data = (AAAA, address.rjust(16, b"\0")) if question[-4:-2] == AAAA.to_bytes(2) else (1, address)
        record = struct.pack(">3HIH", 0xC00C, rtype, 1, ttl, len(data)) + data
        return query[:2] + struct.pack(">5H", 0x8180, 1, 1, 0, 0) + question + record

    def serve(self) -> None:
        """A plain loop: asyncio falls seconds behind when a node sends thousands of queries at once."""
        waiting = deque[tuple[float, bytes, tuple[str, int]]]()
        while True:
            while waiting and waiting[0][0] <= time.monotonic():
                _, query, client = waiting.popleft()
                self.socket.sendto(self.reply_to(query), client)
            try:
                waiting.append((time.monotonic() + self.delay, *self.socket.recvfrom(512, socket.MSG_DONTWAIT)))
                self.queries += 1
            except BlockingIOError:
                select.select([self.socket], [], [], max(0, waiting[0][0] - time.monotonic()) if waiting else None)
