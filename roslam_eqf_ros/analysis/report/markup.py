"""The report's HTML."""

from collections.abc import Iterable, Sequence
from html import escape

from .plotting import Figure


class Page:
    """Builds the body. All text passes through `escape` here, and nowhere else is HTML made."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.figures: list[Figure] = []

    def open(self, tag: str, style: str = "") -> None:
        self.parts.append(f'<{tag} class="{style}">' if style else f"<{tag}>")

    def close(self, tag: str) -> None:
        self.parts.append(f"</{tag}>\n")

    def text(self, tag: str, text: object, style: str = "") -> None:
        self.open(tag, style)
        self.parts.append(escape(str(text)))
        self.close(tag)

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[object]],
              numbers: Sequence[int] = (), prose: int | None = None) -> None:
        """Only the column `prose` may break its lines."""
        self.open("div", "table")
        self.open("table")
        for number, row in enumerate([headings, *rows]):
            self.open("tr")
            for column, cell in enumerate(row):
                self.text("td" if number else "th", cell,
                          "prose" if column == prose else "number" * (column in numbers))
            self.close("tr")
        self.close("table")
        self.close("div")

    def charts(self, *captioned: tuple[str, str, Figure]) -> None:
        self.open("div", "charts")
        for title, note, figure in captioned:
            self.parts.append(
                f'<figure><figcaption class="note"><b>{escape(title)}</b>{escape(note)}'
                f'</figcaption><div id="figure-{len(self.figures)}"></div></figure>')
            self.figures.append(figure)
        self.close("div")
