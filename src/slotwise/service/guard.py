"""What every request passes first: who may send it, from where, and how large it may be."""

import hmac
import ipaddress
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from slotwise.errors import REFUSAL, InputError
from slotwise.service.dispatcher import OverloadError

MAX_BODY = 4 << 20
MAX_CATALOG_BODY = 64 << 20
PROBES = ("/healthz", "/livez")
_SHORTEST_KEY = 16
_OPEN = re.compile(r"/(|docs|openapi\.json|healthz|livez|static/[\w.]+)")
_FOR_VISITORS = re.compile(
    r"/v1/(placements/[^/]+/(decisions|outcomes|events)|orders(/.+/refunds)?)", re.DOTALL
)
_DECISIONS = re.compile(r"/v1/placements/([^/]+)/decisions")
_PREVIEWS = re.compile(r"/v1/placements/[^/]+/previews")
_OF_A_PROXY = {b"forwarded", b"via", b"x-real-ip"} | {
    b"x-forwarded-" + name for name in (b"for", b"host", b"proto")
}
_OVERLOAD = JSONResponse(
    {"detail": str(OverloadError())}, 503, {"Retry-After": "1", REFUSAL: "overload"}
)


@dataclass(frozen=True)
class Keys:
    decide: bytes
    admin: bytes
    read: bytes | None

    @classmethod
    def checked(cls, decide: str | None, admin: str | None, read: str | None = None) -> Self | None:
        # One that was read from a file often ends in a newline.
        given = [key.strip() for key in (decide, admin, read) if key]
        if not given:
            return None
        is_weak = len(set(given)) < len(given) or min(map(len, given)) < _SHORTEST_KEY
        if not decide or not admin or is_weak:
            raise InputError(
                "Set both SLOTWISE_DECIDE_KEY and SLOTWISE_ADMIN_KEY, and perhaps "
                f"SLOTWISE_READ_KEY, to different secrets of at least {_SHORTEST_KEY} characters."
            )
        return cls(given[0].encode(), given[1].encode(), given[2].encode() if read else None)


def least_key(method: str, path: str) -> str:
    """The name of the weakest key that opens a route. The admin key opens all."""
    if method == "POST" and _FOR_VISITORS.fullmatch(path):
        return "decide"
    is_preview = method == "POST" and _PREVIEWS.fullmatch(path)
    return "read" if is_preview or method in ("GET", "HEAD") else "admin"


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


class _TooLargeError(BaseException):
    """Not an Exception, so that no handler on the way out takes it for a parsing error."""


class Guard:
    def __init__(self, app: ASGIApp, keys: Keys | None, is_full: Callable[[str], bool]) -> None:
        """A decision for a placement that `is_full` is refused here, where that costs least."""
        self._app, self._keys, self._is_full = app, keys, is_full
        self._trusted_host = b"localhost"  # the last that passed, which most requests repeat

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = dict(scope["headers"])
        is_large = scope["method"] == "PUT" or scope["path"].endswith("/reset")
        most = MAX_CATALOG_BODY if is_large else MAX_BODY
        too_large = 413, f"The body is larger than the limit of {most >> 20} MiB."
        refusal = self._by_key(scope, headers) if self._keys else self._by_origin(scope, headers)
        if refusal is None and int(headers.get(b"content-length", 0)) > most:
            refusal = too_large
        refusal = refusal or _by_content_type(headers)
        if refusal is None:
            if (asked := _DECISIONS.fullmatch(scope["path"])) and self._is_full(asked[1]):
                return await _OVERLOAD(scope, receive, send)
            try:
                chunked = b"transfer-encoding" in headers
                return await self._app(scope, _limited(receive, most) if chunked else receive, send)
            except _TooLargeError:
                refusal = too_large
        more = {401: {"WWW-Authenticate": "Bearer"}, 413: {REFUSAL: "input"}}.get(refusal[0])
        return await JSONResponse({"detail": refusal[1]}, refusal[0], more)(scope, receive, send)

    def _by_key(self, scope: Scope, headers: dict[bytes, bytes]) -> tuple[int, str] | None:
        assert self._keys is not None
        if _OPEN.fullmatch(scope["path"]):
            return None
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        key = key.strip() if scheme.lower() == b"bearer" else b""
        names = [n for n, own in vars(self._keys).items() if own and hmac.compare_digest(key, own)]
        if not names:
            return 401, "Send an API key, as the header Authorization: Bearer KEY."
        if names[0] in ("admin", needed := least_key(scope["method"], scope["path"])):
            return None
        return 403, f"This needs the {f'{needed} key or the ' * (needed != 'admin')}admin key."

    def _by_origin(self, scope: Scope, headers: dict[bytes, bytes]) -> tuple[int, str] | None:
        """Without keys, a web page from elsewhere must not reach the service through a browser."""
        # By default nginx adds no header, but before 1.30 it speaks HTTP/1.0, as no client does.
        is_forwarded = scope["http_version"] == "1.0" or not _OF_A_PROXY.isdisjoint(headers)
        if is_forwarded and scope["path"] not in PROBES:
            return 403, "Without API keys, the service answers no request that a proxy forwards."
        host = headers.get(b"host", b"localhost")
        if host != self._trusted_host:  # another name means that a page has rebound its own to us
            if not is_loopback(re.sub(r":\d+$", "", host.decode("latin-1"))):
                return 403, "Without API keys, the service answers only to localhost."
            self._trusted_host = host
        foreign = headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")
        foreign |= headers.get(b"origin", b"http://" + host) != b"http://" + host
        if foreign and not (scope["method"] == "GET" and _OPEN.fullmatch(scope["path"])):
            return 403, "Requests from other web pages are refused."
        return None


def _by_content_type(headers: dict[bytes, bytes]) -> tuple[int, str] | None:
    has_body = headers.get(b"content-length", b"0") != b"0" or b"transfer-encoding" in headers
    if has_body and not headers.get(b"content-type", b"").lower().startswith(b"application/json"):
        return 415, "Send JSON, with the header Content-Type: application/json."
    return None


def _limited(receive: Receive, most: int) -> Receive:
    async def limited() -> Message:
        nonlocal most
        message = await receive()
        most -= len(message.get("body", b""))
        if most < 0:
            raise _TooLargeError
        return message

    return limited
