"""A read is given up when its caller goes, so that abandoned polls and previews do not pile up."""

import asyncio

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from slotwise.service.guard import PROBES, least_key


def only_while_awaited(app: ASGIApp) -> ASGIApp:
    """A change is left to finish: its caller may have timed out, and still want it made."""

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        may_wait = scope["type"] == "http" and scope["path"] not in PROBES
        if not may_wait or least_key(scope["method"], scope["path"]) != "read":
            await app(scope, receive, send)
            return
        body = asyncio.Queue[Message]()

        async def listen() -> None:
            while (message := await receive())["type"] != "http.disconnect":
                body.put_nowait(message)

        tasks = asyncio.ensure_future(app(scope, body.get, send)), asyncio.create_task(listen())
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
        for task in done:
            task.result()

    return serve
