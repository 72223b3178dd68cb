"""Results as HTML for notebooks."""

from html import escape


def html(result: object) -> str:
    return f"<pre>{escape(str(result))}</pre>"
