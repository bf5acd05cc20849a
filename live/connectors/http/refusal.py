"""An answer that says no."""

import json

from aiohttp import web


class Refusal(Exception):
    def __init__(self, status: int, field: str, cause: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(f"{field}: {cause}")
        self.status, self.field, self.headers = status, field, headers

    def response(self) -> web.Response:
        # A client's key may hold half of a surrogate pair, which only an escape can carry.
        body = json.dumps({"error": str(self), "field": self.field}) + "\n"
        return web.Response(body=body, status=self.status, content_type="application/json", headers=self.headers)
