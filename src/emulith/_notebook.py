"""The hook by which a notebook shows a result."""


class Displayed:
    """A result with an HTML display, whose code is loaded only when a notebook asks for it."""

    def _repr_html_(self) -> str:
        from emulith._display import html

        return html(self)
