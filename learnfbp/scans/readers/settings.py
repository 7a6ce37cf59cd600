"""Text files with lines `key = value`, which may stand in `[sections]`. Letter case and spaces in keys do not count."""

import math
import re
import unicodedata
from pathlib import Path

from learnfbp.scans.readers.angle_files import MAX_BYTES, NUMBER, decoded
from learnfbp.system.checks import InputError


def _plain(key: str) -> str:
    return "".join(key.lower().replace("\u03bc", "u").split())


class Settings:
    """The values in one file. A key is sought in the `section`, if one is named, and else in the first that has it."""

    def __init__(self, path: Path) -> None:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than 16 MiB, so it holds no settings. Move it elsewhere.")
        self.path, section = path, ""
        self._texts: dict[tuple[str, str], list[str]] = {}
        self._sections: set[str] = set()
        for line in decoded(path.read_bytes()).splitlines():
            line = re.sub("[\ufeff\u200b\x1a\x00]", "", line).strip()
            key, equals, value = line.partition("=")
            key = _plain(unicodedata.normalize("NFKC", key))
            if equals and (value := value.strip().strip('"').strip()):
                self._texts.setdefault((section, key), []).append(value)
            elif key.startswith("[") and key.endswith("]"):
                self._sections.add(section := key[1:-1])

    def has_section(self, section: str) -> bool:
        """Tell whether the file has a section."""
        return _plain(section) in self._sections

    def text(self, key: str, section: str | None = None) -> str:
        """Return a value as it stands, or nothing."""
        for (found_in, found), values in self._texts.items():
            if found == _plain(key) and (section is None or found_in == _plain(section)):
                if len(set(values)) > 1:
                    raise InputError(f"{self.path} gives {key} as both {values[0]} and {values[-1]}. Remove one.")
                return values[0]
        return ""

    def number(self, key: str, section: str | None = None, is_count: bool = False) -> float | None:
        """Return a value, or None if the file has none."""
        if not (text := self.text(key, section)):
            return None
        digits = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
        value = float(digits.replace(",", ".")) if NUMBER.fullmatch(digits) else math.nan
        if not math.isfinite(value) or (is_count and (value < 0 or value % 1)):
            kind = "a count" if is_count else "a number"
            raise InputError(f"{key} in {self.path} is {text!r}, which is not {kind}. Mend it.")
        return value

    def needed(self, key: str, section: str | None = None, is_count: bool = False) -> float:
        """Return a value that must be there, and above zero."""
        value = self.number(key, section, is_count)
        if value is None or value <= 0:
            problem = (
                f"has no {key} above zero. Mend it" if self._texts else f"is empty, so it has no {key}. Copy it again"
            )
            raise InputError(f"{self.path} {problem}, or give its folder with --cone and --detector-spacing.")
        return value

    def if_positive(self, key: str) -> float | None:
        """Return an optional value, or None unless it is a number above zero."""
        try:
            value = self.number(key)
        except InputError:
            return None
        return value if value and value > 0 else None
