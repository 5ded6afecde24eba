"""A relay on loopback that can be slow, go silent, and count round trips."""

import socket
import threading
import time
from contextlib import suppress
from urllib.parse import urlsplit

from tests.servers import at_port


class Wire:
    """`url` leads through it to the server at `behind`. Each round trip takes `delay` longer."""

    def __init__(self, behind, delay=0.0):
        self._port, self._delay = urlsplit(behind).port, delay
        self._listener, self._sockets = socket.create_server(("127.0.0.1", 0)), []
        self.url, self.round_trips = at_port(behind, self._listener.getsockname()[1]), 0
        self.requests, self.answers = threading.Event(), threading.Event()  # set while they pass
        self.mend()
        threading.Thread(target=self._accept, daemon=True).start()

    def mend(self):
        self.requests.set()
        self.answers.set()

    def cut(self):
        _hang_up(*self._sockets)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _hang_up(self._listener, *self._sockets)
        self.mend()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                server = socket.create_connection(("127.0.0.1", self._port))
                self._sockets += [client, server]
                state = {"asked": False}
                for ends in ((client, server, True), (server, client, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._relay, args=(*ends, state), daemon=True).start()

    def _relay(self, source, sink, is_request, state):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                (self.requests if is_request else self.answers).wait()
                if is_request != state["asked"]:
                    state["asked"] = is_request
                    self.round_trips += is_request
                    time.sleep(self._delay / 2)
                sink.sendall(data)
        if is_request:  # what was already sent still arrives
            with suppress(OSError):
                sink.shutdown(socket.SHUT_WR)
        else:
            _hang_up(source, sink)


def _hang_up(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()
