"""A made-up DNS hierarchy that NSD serves inside a network namespace, and resolvers that recurse over it."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import os
import random
import shutil
import socket
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from nodes import wait_until
from peers import MIXED_TTLS, Configured

# Each top-level domain with its share of the zones, and the algorithm that signs it.
TLDS = {"com": (50, "ECDSAP256SHA256"), "net": (15, "ECDSAP256SHA256"), "org": (15, "RSASHA256"),
        "de": (15, "RSASHA256"), "aq": (5, None)}  # fmt: skip
HOSTERS, CDNS = 20, 4
# The shares of zones that are signed, whose servers' names lie elsewhere, and whose `www` is an alias to a CDN.
SIGNED, GLUELESS, ALIASED = 0.2, 0.7, 0.3
# One in this many signed zones has signatures that ran out long ago.
BOGUS_EVERY = 100
TIERS = ("root", "tld", "leaf")


def enter_namespace() -> None:
    """Runs this program again in a network namespace whose only link is loopback."""
    if os.environ.get("BEEHIVE_NAMESPACE") != str(os.getpid()):
        os.environ["BEEHIVE_NAMESPACE"] = str(os.getpid())
        flags = ["--net"] if os.geteuid() == 0 else ["--net", "--map-root-user"]
        os.execvp("unshare", ["unshare", *flags, sys.executable, *sys.argv])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    subprocess.run(["ip", "address", "add", "198.18.0.1/16", "dev", "lo"], check=True)


@dataclass
class Zone:
    origin: str
    tier: str
    # The name and address of each server.
    servers: dict[str, str]
    records: list[str]
    algorithm: str | None = None
    is_bogus: bool = False

    def delegation(self, parent: str) -> list[str]:
        """A server whose name is in another zone gets its glue, if any, from that zone's delegation."""
        own = {name: address for name, address in self.servers.items() if name.endswith("." + self.origin)}
        glue = self.servers if parent == "." else own
        lines = [f"{self.origin} 2d NS {name}" for name in self.servers]
        return lines + [f"{name} 2d A {address}" for name, address in glue.items()]


def servers(domain: str, net: int, number: int) -> dict[str, str]:
    return {f"ns{side}.{domain}": f"198.18.{net}.{2 * number + side}" for side in (1, 2)}


def draw_zones(count: int) -> tuple[list[Zone], list[str]]:
    """Every zone, and the origins of the `count` that clients ask about."""
    rng = random.Random(1)
    zones = [Zone(".", "root", servers("root-servers.net.", 1, 0), [], "RSASHA256")]
    zones += [Zone("root-servers.net.", "root", zones[0].servers, [])]
    for number, (tld, (_, algorithm)) in enumerate(TLDS.items()):
        zones.append(Zone(f"{tld}.", "tld", servers(f"nic.{tld}.", 2, number), [], algorithm))
    hosters = [f"hoster-{number}.{list(TLDS)[number % 4]}." for number in range(HOSTERS)]
    zones += [Zone(origin, "leaf", servers(origin, 3, number), []) for number, origin in enumerate(hosters)]
    cdns = [f"cdn-{number}.net." for number in range(CDNS)]
    zones += [Zone(origin, "leaf", servers(origin, 4, n), ["*.edge 60 A 192.0.2.200"]) for n, origin in enumerate(cdns)]

    sites, signed = [], itertools.count(1)
    for number, tld in enumerate(rng.choices(list(TLDS), [share for share, _ in TLDS.values()], k=count)):
        origin, hoster = f"site-{number}.{tld}.", rng.randrange(HOSTERS)
        ttl, address = rng.choice(MIXED_TTLS), f"192.0.2.{number % 199}"
        www = f"CNAME site-{number}.edge.{rng.choice(cdns)}" if rng.random() < ALIASED else f"A {address}"
        records = [f"@ {ttl} A {address}", f"www {ttl} {www}", "@ MX 10 mail", f"mail A {address}"]
        records.append(f"api.eu {ttl} A {address}")
        zone = Zone(origin, "leaf", servers(hosters[hoster] if rng.random() < GLUELESS else origin, 3, hoster), records)
        if rng.random() < SIGNED:
            zone.algorithm = rng.choice(["ECDSAP256SHA256"] * 3 + ["RSASHA256"])
            zone.is_bogus = next(signed) % BOGUS_EVERY == 0
        zones.append(zone)
        sites.append(origin)
    return zones, sites


class Hierarchy:
    """Writes and signs the zones in `folder`, unless an earlier run has left them there."""

    def __init__(self, folder: Path, count: int) -> None:
        self.dir = folder / f"{count}-zones"
        self.zones, self.sites = draw_zones(count)
        self.hints, self.anchor = self.dir / "hints", self.dir / "dsset-."
        if not self.hints.exists():
            shutil.rmtree(self.dir, ignore_errors=True)
            self.dir.mkdir(parents=True)
            self.write()

    def tool(self, *command: str) -> str:
        return subprocess.check_output(command, cwd=self.dir, text=True).strip()

    def write(self) -> None:
        # Zones share their keys, which saves making thousands and changes nothing for a resolver.
        roles: list[list[str]] = [["-f", "KSK"], []]
        self.keys = {
            algorithm: [self.tool("dnssec-keygen", "-q", "-a", algorithm, "-b", "2048", *role, "key") for role in roles]
            for algorithm in ("ECDSAP256SHA256", "RSASHA256")
        }
        children = defaultdict[str, list[Zone]](list)
        for zone in self.zones[1:]:
            children[zone.origin.partition(".")[2] or "."].append(zone)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for dots in (2, 1):
                level = [zone for zone in self.zones[1:] if zone.origin.count(".") == dots]
                list(pool.map(lambda zone: self.write_zone(zone, children[zone.origin]), level))
        self.write_zone(self.zones[0], children["."])
        self.hints.write_text("\n".join(self.zones[0].delegation(".")).replace(" 2d ", " 172800 ") + "\n")

    def write_zone(self, zone: Zone, children: list[Zone]) -> None:
        origin, path = zone.origin, self.dir / f"{zone.origin}zone"
        lines = [f"$ORIGIN {origin}", "$TTL 3600", f"@ SOA {next(iter(zone.servers))} admin 1 1h 1h 1w 15m"]
        lines += zone.delegation("." if origin == "." else "") + zone.records
        for child in children:
            lines += child.delegation(origin)
            if child.algorithm and zone.algorithm:
                lines.append((self.dir / f"dsset-{child.origin}").read_text())
        keys = []
        for shared in self.keys.get(zone.algorithm or "", []):
            keys.append(shared.replace("key.", origin))
            public = (self.dir / f"{shared}.key").read_text().splitlines()[-1].replace("key.", origin, 1)
            (self.dir / f"{keys[-1]}.key").write_text(public + "\n")
            shutil.copy(self.dir / f"{shared}.private", self.dir / f"{keys[-1]}.private")
            lines.append(public)
        path.write_text("\n".join(lines) + "\n")
        if keys:
            flags = ["-3", "-", "-A"] if zone.tier == "tld" else []
            flags += ["-s", "20200101000000", "-e", "20200201000000"] if zone.is_bogus else ["-e", "+31536000"]
            self.tool("dnssec-signzone", "-qPx", "-n", "1", *flags, "-o", origin, "-f", str(path), str(path), *keys)

    def addresses(self, tier: str) -> list[str]:
        return sorted({address for zone in self.zones if zone.tier == tier for address in zone.servers.values()})

    @contextlib.contextmanager
    def serve(self, port: int, cpu: int) -> Iterator[None]:
        """Each tier has its own NSD, since one that held a zone and its child would never refer."""
        with contextlib.ExitStack() as stack:
            for tier in TIERS:
                lines = ["server:", *(f"  ip-address: {address}@{port}" for address in self.addresses(tier))]
                lines += [f'  {key}: ""' for key in ("username", "database", "pidfile", "xfrdfile")]
                lines += [f'  {key}: "{self.dir}"' for key in ("zonesdir", "xfrdir")]
                lines += [f'  zonelistfile: "{tier}.list"', "  rrl-ratelimit: 0", "  zonefiles-check: no"]
                lines += ["remote-control:", "  control-enable: no"]
                for zone in (zone for zone in self.zones if zone.tier == tier):
                    lines += ["zone:", f'  name: "{zone.origin}"', f'  zonefile: "{zone.origin}zone"']
                (self.dir / f"{tier}.conf").write_text("\n".join(lines) + "\n")
                command = ["taskset", "-c", str(cpu), "nsd", "-d", "-c", str(self.dir / f"{tier}.conf")]
                process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
                stack.callback(process.terminate)
            for zone in {zone.tier: zone for zone in self.zones}.values():
                dig = ["dig", f"@{next(iter(zone.servers.values()))}", "-p", str(port), "+short", zone.origin, "SOA"]
                wait_until("NSD answers", lambda: b"admin" in subprocess.run(dig, capture_output=True).stdout)  # noqa: B023
            yield


class Distance:
    """Listens on port 53 of each address, passes queries on to `port`, counts them and delays their responses."""

    def __init__(self, addresses: list[str], port: int, delay: float) -> None:
        self.addresses, self.port, self.delay, self.queries = addresses, port, delay, 0
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever)
        self.stack = contextlib.ExitStack()
        # By the id that a query is given on its way, its own id and its sender.
        self.asked: dict[bytes, tuple[bytes, tuple[str, int]]] = {}

    def __enter__(self) -> Distance:
        for address in self.addresses:
            front, back = (self.stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
            front.bind((address, 53))
            back.connect((address, self.port))
            self.loop.add_reader(front, self.on_query, front, back)
            self.loop.add_reader(back, self.on_response, front, back)
            self.stack.callback(self.loop.run_until_complete(asyncio.start_server(self.stream, address, 53)).close)
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.stack.close()

    def on_query(self, front: socket.socket, back: socket.socket) -> None:
        query, sender = front.recvfrom(4096)
        self.queries += 1
        ident = (self.queries % 65536).to_bytes(2, "big")
        self.asked[ident] = query[:2], sender
        back.send(ident + query[2:])

    def on_response(self, front: socket.socket, back: socket.socket) -> None:
        response = back.recv(65535)
        ident, sender = self.asked[response[:2]]
        self.loop.call_later(self.delay, front.sendto, ident + response[2:], sender)

    async def stream(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await asyncio.sleep(self.delay)
        behind = await asyncio.open_connection(writer.get_extra_info("sockname")[0], self.port)
        with contextlib.suppress(OSError, EOFError), contextlib.closing(writer), contextlib.closing(behind[1]):
            while True:
                behind[1].write(await read_message(reader))
                self.queries += 1
                response = await read_message(behind[0])
                await asyncio.sleep(self.delay)
                writer.write(response)


async def read_message(reader: asyncio.StreamReader) -> bytes:
    length = await reader.readexactly(2)
    return length + await reader.readexactly(int.from_bytes(length, "big"))


class RecursingUnbound(Configured):
    def __init__(self, folder: Path, hierarchy: Hierarchy, validates: bool, cpu: int | None = None) -> None:
        super().__init__(folder, cpu)
        settings = {
            "interface": f"127.0.0.1@{self.port}", "username": '""', "chroot": '""', "pidfile": '""',
            "use-syslog": "no", "do-ip6": "no", "prefetch": "yes", "so-rcvbuf": "4m", "msg-cache-size": "1g",
            "rrset-cache-size": "2g", "key-cache-size": "256m", "neg-cache-size": "256m",
            "root-hints": f'"{hierarchy.hints}"', "module-config": f'"{"validator " * validates}iterator"',
            **({"trust-anchor-file": f'"{hierarchy.anchor}"'} if validates else {}),
        }  # fmt: skip
        self.configure(["server:", *(f"  {key}: {value}" for key, value in settings.items())], "unbound", "-dc", "{}")


class RecursingKnot(Configured):
    def __init__(self, folder: Path, hierarchy: Hierarchy, validates: bool, cpu: int | None = None) -> None:
        super().__init__(folder, cpu)
        lines = [f"net.listen('127.0.0.1', {self.port})", "net.ipv6 = false", "cache.size = 1 * GB"]
        lines += ["modules.load('hints')", f"hints.root_file('{hierarchy.hints}')", "trust_anchors.remove('.')"]
        lines += [f"pcall(modules.unload, '{module}')" for module in ("detect_time_skew", "ta_update")]
        lines += [f"trust_anchors.add_file('{hierarchy.anchor}', true)"] * validates
        self.configure(lines, "kresd", "-n", "-c", "{}", str(self.dir))
