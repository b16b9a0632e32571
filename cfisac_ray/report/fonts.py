"""Finds fonts for labels in any script, and stand-ins for what no font here can draw."""

from collections.abc import Iterable, Sequence

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_BUNDLED = "DejaVu Sans"


class Fonts:
    def __init__(self, labels: Sequence[str], other_texts: Iterable[str]) -> None:
        self.families = [_BUNDLED]
        self._known = _characters(font_manager.findfont(_BUNDLED))
        wanted = set("".join([*labels, *other_texts]))
        for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
            if wanted <= self._known:
                break
            is_regular = font.style == "normal" and font.weight in (400, "normal")
            # The last-resort font claims every character, and draws a box for each.
            if is_regular and not font.name.startswith("Last Resort"):
                offered = _characters(font.fname)
                if (wanted - self._known) & offered:
                    self.families.append(font.name)
                    self._known |= offered
        #: What figures call the labels that cannot be drawn.
        self.aliases = {
            label: f"protocol {number}"
            for number, label in enumerate(labels, 1)
            if not set(label) <= self._known
        }

    def drawable(self, text: str) -> str:
        for label in sorted(self.aliases, key=len, reverse=True):
            text = text.replace(label, self.aliases[label])
        return "".join(each if each in self._known else ascii(each)[1:-1] for each in text)


def _characters(path: str) -> set[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # Matplotlib's list of fonts outlives the fonts
        return set()
    return set(map(chr, font.get_charmap())) if font.scalable else set()
