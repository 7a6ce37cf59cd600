"""Units of length, as files spell them."""

import unicodedata

_SPELLINGS = {
    "m": ("m", "meter", "metre"),
    "cm": ("cm", "centimeter", "centimetre"),
    "mm": ("mm", "millimeter", "millimetre"),
    "um": ("um", "\u03bcm", "micron", "micrometer", "micrometre"),
    "nm": ("nm", "nanometer", "nanometre"),
    "angstrom": ("angstrom", "\u00e5", "\u00e5ngstr\u00f6m"),
}
MICROMETRES = {"m": 1e6, "cm": 1e4, "mm": 1e3, "um": 1.0, "nm": 1e-3, "angstrom": 1e-4}


def length_unit(text: str) -> str | None:
    """Return our spelling of a unit of length, or None if `text` is none.

    Example:
        >>> length_unit("Microns"), length_unit("pixels")
        ('um', None)
    """
    word = unicodedata.normalize("NFKC", text).strip().lower().removesuffix("s")
    return next((unit for unit, spellings in _SPELLINGS.items() if word in spellings and text.strip() != "ms"), None)
