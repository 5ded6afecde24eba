"""The routes for people and monitors: dashboard, API docs, metrics and health."""

from functools import partial
from pathlib import Path
from typing import Any

import jinja2
from fastapi import FastAPI
from fastapi.responses import HTMLResponse, JSONResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST

from slotwise.errors import StoreError
from slotwise.service.dispatcher import Dispatcher
from slotwise.service.metrics import Metrics
from slotwise.service.placements import NotFoundError

_STATIC = Path(__file__).with_name("static")
_ASSETS = {
    "style.css": (Path(__file__).parents[1] / "reports" / "templates" / "style.css", "text/css"),
    "dashboard.css": (_STATIC / "dashboard.css", "text/css"),
    "dashboard.js": (_STATIC / "dashboard.js", "text/javascript"),
    "charts.js": (_STATIC / "charts.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


def add_pages(app: FastAPI, dispatcher: Dispatcher, metrics: Metrics) -> None:
    templates = jinja2.Environment(loader=jinja2.FileSystemLoader(_STATIC), autoescape=True)

    @app.get("/healthz", openapi_extra={"security": []})
    async def health() -> Response:
        """200, or 503 while the store cannot be used."""
        if dispatcher.fault:
            return JSONResponse({"detail": "The store cannot be used."}, 503)
        return JSONResponse({"status": "ok"})

    @app.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def prometheus() -> Response:
        """Prometheus metrics."""
        stats: dict[str, Any] = {}
        try:
            for name in await dispatcher.run(dispatcher.placements.names):
                stats[name] = await dispatcher.run(partial(dispatcher.placements.stats, name))
        except StoreError:
            stats = {}
        return Response(
            metrics.page(stats, dispatcher.fault is None), media_type=CONTENT_TYPE_LATEST
        )

    @app.get("/", include_in_schema=False)
    async def dashboard() -> Response:
        return HTMLResponse(templates.get_template("dashboard.html").render(), headers=_HEADERS)

    @app.get("/docs", include_in_schema=False)
    async def docs() -> Response:
        # FastAPI's own page loads its scripts from the network.
        return HTMLResponse(
            templates.get_template("docs.html").render(api=app.openapi()), headers=_HEADERS
        )

    @app.get("/static/{name}", include_in_schema=False)
    async def asset(name: str) -> Response:
        if name not in _ASSETS:
            raise NotFoundError("Not Found")
        return Response(
            _ASSETS[name][0].read_bytes(), media_type=_ASSETS[name][1], headers=_HEADERS
        )
