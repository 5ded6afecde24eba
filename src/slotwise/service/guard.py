"""What every request passes first: who may send it, from where, and how large it may be."""

import hmac
import ipaddress
import re
from dataclasses import dataclass
from typing import Self

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from slotwise.errors import InputError

MAX_BODY = 4 << 20
MAX_CATALOG_BODY = 64 << 20
_SHORTEST_KEY = 16
_OPEN = re.compile(r"/(|docs|openapi\.json|healthz|livez|static/[\w.]+)")
_FOR_VISITORS = re.compile(
    r"/v1/(placements/[^/]+/(decisions|outcomes|events)|orders(/.+/refunds)?)"
)


@dataclass(frozen=True)
class Keys:
    decide: bytes
    admin: bytes

    @classmethod
    def checked(cls, decide: str | None, admin: str | None) -> Self | None:
        if not decide and not admin:
            return None
        if (
            not decide
            or not admin
            or decide == admin
            or min(len(decide), len(admin)) < _SHORTEST_KEY
        ):
            raise InputError(
                "Set both SLOTWISE_DECIDE_KEY and SLOTWISE_ADMIN_KEY, to different secrets of at "
                f"least {_SHORTEST_KEY} characters."
            )
        return cls(decide.encode(), admin.encode())


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


class _TooLargeError(BaseException):
    """Not an Exception, so that no handler on the way out takes it for a parsing error."""


class Guard:
    def __init__(self, app: ASGIApp, keys: Keys | None) -> None:
        self._app, self._keys = app, keys
        self._trusted_host = (
            b"localhost"  # the last that passed, which nearly every request repeats
        )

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
            try:
                chunked = b"transfer-encoding" in headers
                return await self._app(scope, _limited(receive, most) if chunked else receive, send)
            except _TooLargeError:
                refusal = too_large
        challenge = {"WWW-Authenticate": "Bearer"} if refusal[0] == 401 else None
        return await JSONResponse({"detail": refusal[1]}, refusal[0], challenge)(
            scope, receive, send
        )

    def _by_key(self, scope: Scope, headers: dict[bytes, bytes]) -> tuple[int, str] | None:
        assert self._keys is not None
        if _OPEN.fullmatch(scope["path"]):
            return None
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        key = key.strip() if scheme.lower() == b"bearer" else b""
        if hmac.compare_digest(key, self._keys.admin):
            return None
        if not hmac.compare_digest(key, self._keys.decide):
            return 401, "Send an API key, as the header Authorization: Bearer KEY."
        if scope["method"] == "POST" and _FOR_VISITORS.fullmatch(scope["path"]):
            return None
        return 403, "This needs the admin key."

    def _by_origin(self, scope: Scope, headers: dict[bytes, bytes]) -> tuple[int, str] | None:
        """Without keys, a web page from elsewhere must not reach the service through a browser."""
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
