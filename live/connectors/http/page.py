"""The live page, in one piece. It is the same for every party, and asks /view for all that it shows."""

from base64 import b64encode
from hashlib import sha256
from pathlib import Path

_MARKUP, _STYLE, _SCRIPT = (
    Path(__file__).with_suffix(suffix).read_text(encoding="utf-8") for suffix in (".html", ".css", ".js")
)


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"


PAGE = _MARKUP.replace("<style>", "<style>" + _STYLE).replace("<script>", "<script>" + _SCRIPT).encode()
POLICY = (
    f"default-src 'none'; script-src {_digest(_SCRIPT)}; style-src {_digest(_STYLE)}; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
