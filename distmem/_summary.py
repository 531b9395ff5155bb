"""What a command says of its own work."""

from typing import Any


class Summary(dict[str, Any]):
    """What `Index.run` did: a dict of its counts and times. As a string, it is what the command would say."""

    def __init__(self, facts: dict[str, Any], text: str = "") -> None:
        super().__init__(facts)
        self._text = text

    def __str__(self) -> str:
        return self._text
