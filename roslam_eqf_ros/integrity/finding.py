"""A fault that the back end has named."""

from typing import NamedTuple


class Finding(NamedTuple):
    kind: str
    message: str
    cure: dict[str, object] = {}  # parameters under which the data would fit
    fatal: bool = True  # nothing can be trusted until it is mended
