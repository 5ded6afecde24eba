"""Listening, and running the application until it is told to stop."""

import gc
import signal
import socket
from contextlib import suppress

import uvicorn

from slotwise.errors import InputError
from slotwise.live.ranker import Ranker
from slotwise.service.app import Background, create_app
from slotwise.service.guard import Keys, is_loopback
from slotwise.service.placements import Placements


def listen(host: str, port: int, keys: Keys | None) -> socket.socket:
    if keys is None and not is_loopback(host):
        raise InputError(
            f"Serving on {host!r} needs API keys. Set SLOTWISE_DECIDE_KEY and SLOTWISE_ADMIN_KEY."
        )
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise InputError(f"Cannot listen on {host} port {port}: {error.strerror}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def run(
    placements: Placements, keys: Keys | None, listener: socket.socket, extra: Background | None
) -> None:
    placements.load_all()
    _compile_ahead()
    config = uvicorn.Config(
        create_app(placements, keys, extra),
        log_level="warning",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        ws="none",
        timeout_graceful_shutdown=20,
    )
    gc.freeze()  # a full collection would otherwise walk all of Numba, in the middle of a request
    host, port = listener.getsockname()[:2]
    print(f"Serving at http://{f'[{host}]' if ':' in host else host}:{port}/", flush=True)
    # After a clean shutdown uvicorn raises the signal again, which must not cut short our own.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])


def _compile_ahead() -> None:
    """So that no visitor waits for the compiler."""
    ranker = Ranker({"a": 1.0}, slots=1, candidate_features=["score"])
    ranker.record(ranker.decide(candidates=[{"item": "a", "score": 1.0}]).id, None)
    ranker.estimates()
