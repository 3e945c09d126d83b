"""Link addresses: udp://HOST:PORT, tcp://HOST:PORT and serial://DEVICE?baud=N."""

import ipaddress
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from ground.data.errors import InputError

LOOPBACK = "127.0.0.1"
DEFAULT_BAUD = 115_200
_FASTEST_BAUD = 2**31 - 1
_BITS_PER_BYTE = 10
_FORMS = "use udp://HOST:PORT, tcp://HOST:PORT or serial://DEVICE?baud=N, with N from 1 to 2147483647"


@dataclass(frozen=True)
class Address:
    scheme: str
    place: str
    """The host, or the serial device."""
    number: int
    """The port, or the baud rate."""

    def __str__(self) -> str:
        if self.scheme == "serial":
            return f"serial://{self.place}?baud={self.number}"
        return f"{self.scheme}://{f'[{self.place}]' if ':' in self.place else self.place}:{self.number}"

    def wire_time(self, size: int) -> float:
        """Seconds for this many bytes on a serial line; 0 on a network."""
        return size * _BITS_PER_BYTE / self.number if self.scheme == "serial" else 0.0

    def resolve(self) -> tuple[socket.AddressFamily, Any]:
        """The address family and socket address; IPv4 where the name has both."""
        family, _, _, _, where = min(_lookup(self.place, self.number), key=lambda found: found[0])
        return family, where


def parse_address(url: str) -> Address:
    try:
        parts = urlsplit(url)
        if parts.scheme == "serial" and parts.netloc + parts.path:
            query = dict(parse_qsl(parts.query))
            address = Address("serial", parts.netloc + parts.path, int(query.pop("baud", DEFAULT_BAUD)))
            if not query and 0 < address.number <= _FASTEST_BAUD:
                return address
        if parts.scheme in ("udp", "tcp") and parts.port is not None and not parts.path.strip("/"):
            return Address(parts.scheme, parts.hostname or LOOPBACK, parts.port)
    except ValueError as error:
        raise InputError(f"{url!r} is not a link address ({error}); {_FORMS}") from error
    raise InputError(f"{url!r} is not a link address; {_FORMS}")


def _lookup(host: str, port: int) -> list[Any]:
    try:
        return socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (socket.gaierror, UnicodeError) as error:
        raise InputError(f"cannot find the host {host!r}: {error}") from error


def allowed_hosts(address: Address, allow: Iterable[str]) -> frozenset[str] | None:
    """The IP addresses that may become the peer; None for any, which only loopback and serial permit."""
    hosts = frozenset(str(found[4][0]) for host in allow for found in _lookup(host, 0))
    if hosts or address.scheme == "serial" or ipaddress.ip_address(address.resolve()[1][0]).is_loopback:
        return hosts or None
    raise InputError(f"{address} can be reached from other machines, so name the peer with --allow HOST")
