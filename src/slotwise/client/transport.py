"""One HTTP request to the service."""

import json
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

import urllib3

from slotwise.errors import InputError

_BAD_INPUT = (400, 413, 422)
_ANSWERS = {"decisions": "items", "orders": "statuses"}  # by the route's last word; or "status"
_TURNED_AWAY = (401, 403, 404)


class UnavailableError(Exception):
    def __init__(self, cause: str, may_pass: bool = True, may_have_acted: bool = True) -> None:
        super().__init__(cause)
        self.may_pass = may_pass  # within moments, unlike a wrong key
        self.may_have_acted = may_have_acted  # the service, on the request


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
            was_sent = not isinstance(error, urllib3.exceptions.ConnectTimeoutError)  # or refused
            raise UnavailableError(str(error), may_have_acted=was_sent) from error
        try:
            answer = response.json()
        except ValueError:  # a proxy's own page
            answer = None
        if response.status == 200 and _is_answer(route.rpartition("/")[2], answer):
            return answer
        detail = answer.get("detail") if isinstance(answer, dict) else None
        if detail and response.status in _BAD_INPUT:
            raise InputError(detail)
        cause = f"it answered {response.status}. {detail or ''}".strip()
        raise UnavailableError(cause, response.status >= 500, response.status not in _TURNED_AWAY)


def _is_answer(kind: str, answer: Any) -> bool:
    if kind == "events":
        return isinstance(answer, list)
    return isinstance(answer, dict) and _ANSWERS.get(kind, "status") in answer


def as_json(content: Any) -> bytes:
    with suppress(TypeError, ValueError):  # the usual case, quickly
        return json.dumps(content, allow_nan=False).encode()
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
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(each) for each in value]
    if type(value).__name__ in ("NAType", "NaTType"):  # and these are pandas' ways
        return None
    if isinstance(value, UUID | date | time | timedelta):  # a shop's rows have such columns
        return str(value)
    if isinstance(value, Decimal):
        return _plain(float(value))
    return _plain(value.tolist()) if hasattr(value, "tolist") else value
