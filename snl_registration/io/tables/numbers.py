"""Numbers as people write them: decimal commas, thousands separators, units and degrees."""

import re

from snl_registration.io.ids import clean
from snl_registration.io.tables.angles import degrees_of, split_angle

METRES = {
    name: metres
    for names, metres in (
        ("m metre metres meter meters", 1.0),
        ("mm millimetre millimetres millimeter millimeters", 1e-3),
        ("cm centimetre centimetres centimeter centimeters", 1e-2),
        ("dm", 0.1),
        ("km kilometre kilometres kilometer kilometers", 1e3),
        ("in inch inches", 0.0254),
        ("ft foot feet ift", 0.3048),
        ("usft ftus sft", 1200 / 3937),  # the US survey foot
        ("yd yard yards", 0.9144),
    )
    for name in names.split()
}
MAX_NUMBER = 100  # characters

_MISSING = {"", "-", "--", "–", "—", "?", "~", "na", "n/a", "#n/a", "null", "none", "\\n"}
# Typeset minus signs, and the full-width digits of East Asian keyboards.
_PLAIN = str.maketrans("\u2212－．，０１２３４５６７８９", "--.,0123456789")
_WITH_UNIT = re.compile(r"(.*[\d.])\s*([a-z]+)")
_BARE = re.compile(r"[\d., ]+")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([ ,.'’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_FEET_AND_INCHES = re.compile(
    r"(?:([\d.,]+) ?(?:['′’]|ft\.?|feet|foot)[ -]*)?"
    r"(?:(?:([\d.,]+)|(?:(\d+)[ -])?(\d+)/([1-9]\d*)) ?(?:[\"″”]|''|in\.?|inch|inches))?"
)


class Numbers:
    """Reads the numbers of one file, which must agree on what a comma and a point mean.

    Every method raises ValueError with the cause, and gives None for a cell that says "no value".
    """

    def __init__(self, comma_is_decimal: bool) -> None:
        self._comma_is_decimal = comma_is_decimal
        self._commas_settled = False  # later ones can then take the quick way
        self._first: dict[str, tuple[int, str]] = {}  # by decimal mark: the line and the cell
        self._points_settled = False  # a number has shown that a point is a decimal mark
        self._points_group = False  # or that it separates thousands
        self._least_unit = 0.01 if comma_is_decimal else 0.001  # of which thousands are usual
        self._grouped: tuple[int, str] | None = None  # the first like `9.441` in such a unit
        # With semicolons, and no length so far that would be over 10 cm if its point were decimal.
        self._all_tiny = comma_is_decimal

    def length(self, cell: str, line: int, unit: float | None) -> float | None:
        """Metres. `unit` is the column's, in metres, if its header gives one."""
        try:
            value = float(cell.replace(",", ".") if self._commas_settled else cell)
        except ValueError:
            return self._written_length(cell, line, unit)
        if not self._points_settled and "." in cell:
            self._see_point(cell.strip(), line, unit)
        elif value >= 1000:
            self._all_tiny = False
        return value if unit is None else value * unit

    def plain(self, cell: str, line: int) -> float | None:
        """A number with no unit."""
        digits = cell.removeprefix("-").replace(".", "", 1)
        if self._points_settled and digits.isdecimal():  # most, in a long log
            return float(cell)
        text = _tidy(cell)
        return None if text in _MISSING else self._parse(text, line)

    def angle(self, cell: str, line: int, hemispheres: str) -> float | None:
        """Degrees, from `-8.5`, `8.5° W` or `8°30'00"W`. `hemispheres` is "ns" or "ew"."""
        text = _tidy(cell)
        if text in _MISSING or text == "nan":
            return None
        negative, parts = split_angle(text, hemispheres)
        # An angle is never in the thousands, so a comma in it is a decimal mark.
        self._comma_is_decimal |= "," in text
        degrees = degrees_of([abs(self._parse(part, line)) for part in parts])
        return -degrees if negative else degrees

    def doubt(self) -> tuple[int, str] | None:
        """The line and the cause, if the numbers so far could be read in two ways."""
        grouped = self._first.get(".") if self._points_group else self._all_tiny and self._grouped
        if grouped and not self._points_settled:
            line, cell = grouped
            return line, (
                f"{cell!r} may be {cell} or {cell.replace('.', '')}; remove the thousands "
                "separators, or write another number of decimals than three"
            )
        if "," not in self._first:
            return None
        line, cell = self._first[","]
        if "." in self._first:
            other_line, other = self._first["."]
            return line, (
                f"{cell!r} has a comma, but {other!r} on line {other_line} has a point; "
                "use one decimal mark and no thousands separator"
            )
        if not self._comma_is_decimal:
            return line, (
                f"{cell!r} may be {cell.replace(',', '.')} or {cell.replace(',', '')}; use a "
                "decimal point and no thousands separator, or semicolons between the cells"
            )
        return None

    def misgiving(self) -> tuple[int, str] | None:
        """The line and a remark, if numbers that were read as decimals could be thousands."""
        if not self._grouped or self._points_settled:
            return None
        line, cell = self._grouped
        return line, (
            f"{cell!r} is read with a decimal point; if it is {cell.replace('.', '')}, "
            "remove the thousands separators"
        )

    def _written_length(self, cell: str, line: int, unit: float | None) -> float | None:
        text = _tidy(cell)
        if text in _MISSING:
            return None
        match = _WITH_UNIT.fullmatch(text)
        if not (match and _BARE.fullmatch(match[1])) and (
            imperial := _FEET_AND_INCHES.fullmatch(text)
        ):
            if unit not in (None, METRES["ft"], METRES["in"]):
                raise ValueError(f"{cell.strip()!r} is not in the unit that the header gives")
            feet, inches, whole, above = (self._parse(p, line) for p in imperial.groups("0")[:4])
            return (12 * feet + inches + whole + above / int(imperial[5] or 1)) * METRES["in"]
        if match and match[2] in METRES:
            if unit not in (None, METRES[match[2]]):
                raise ValueError(f"{cell.strip()!r} is not in the unit that the header gives")
            text, unit = match[1], METRES[match[2]]
        return self._parse(text, line, unit) * (unit or 1.0)

    def _see_point(self, text: str, line: int, unit: float | None) -> None:
        self._first.setdefault(".", (line, text))
        if not (_THOUSANDS.fullmatch(text) and text[-4] == "." and len(text.lstrip("+-")) < 8):
            self._points_settled = True
            return
        self._all_tiny &= unit == METRES["mm"] and len(text.lstrip("+-")) < 7
        if unit and unit <= self._least_unit:
            self._grouped = self._grouped or (line, text)

    def _parse(self, text: str, line: int, unit: float | None = None) -> float:
        grouped = _THOUSANDS.fullmatch(text)
        # `1,234` and `1.234` alone prove nothing: they are read as decimals, and judged by `doubt`.
        unsure = grouped and grouped[1] in ",." and not grouped[2] and text.count(grouped[1]) == 1
        digits = text.replace(grouped[1], "") if grouped and not unsure else text
        try:
            value = float(digits.replace(",", "."))
        except ValueError:
            raise ValueError(f"{text!r} is not a number") from None
        if "," in digits:
            self._first.setdefault(",", (line, text))
            self._commas_settled = self._comma_is_decimal = self._comma_is_decimal or not unsure
        elif "." in digits or (digits != text and grouped and grouped[1] == ","):
            self._see_point(text, line, unit)
        self._points_group |= "." in text and "." not in digits
        return value


def plain_digits(text: str) -> str:
    return text.translate(_PLAIN)


def _tidy(cell: str) -> str:
    text = clean(cell).lower().partition(" #")[0]
    if len(text) > MAX_NUMBER:
        raise ValueError(f"{text[:20]!r}… is not a number")
    return " ".join(plain_digits(text).split()).removeprefix("'")
