"""One HTTP request to a placement."""

import json
from collections.abc import Mapping
from decimal import Decimal
from typing import Any
from uuid import UUID

import urllib3

from slotwise.errors import InputError

_BAD_INPUT = (400, 413, 422)


class UnavailableError(Exception):
    def __init__(self, cause: str, may_pass: bool = True) -> None:
        super().__init__(cause)
        self.may_pass = may_pass  # within moments, unlike a wrong key


class Transport:
    def __init__(self, url: str, key: str | None, connections: int) -> None:
        headers = {"Content-Type": "application/json"}
        headers |= {"Authorization": f"Bearer {key.strip()}"} if key else {}
        self._url = url
        self._pool = urllib3.PoolManager(1, headers, maxsize=connections, retries=False)

    def post(self, route: str, body: bytes, seconds: float) -> Any:
        try:
            timeout = urllib3.Timeout(total=max(seconds, 0.001))
            response = self._pool.request("POST", f"{self._url}/{route}", body, timeout=timeout)
        except urllib3.exceptions.HTTPError as error:
            raise UnavailableError(str(error)) from error
        try:
            answer = response.json()
        except ValueError:  # a proxy's own page
            answer = None
        if response.status == 200 and (isinstance(answer, list) or "items" in (answer or ())):
            return answer
        detail = answer.get("detail") if isinstance(answer, dict) else None
        if detail and response.status in _BAD_INPUT:
            raise InputError(detail)
        cause = f"it answered {response.status}. {detail or ''}".strip()
        raise UnavailableError(cause, may_pass=response.status >= 500)


def as_json(content: Any) -> bytes:
    try:
        return json.dumps(_plain(content)).encode()
    except TypeError as error:
        raise InputError(f"This cannot be sent as JSON: {error}.") from None


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return None if value != value else value  # NaN is a table's way to say "missing"
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Decimal | UUID):
        return str(value) if isinstance(value, UUID) else _plain(float(value))
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
