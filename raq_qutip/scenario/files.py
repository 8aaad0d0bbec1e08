"""Scenario text: the presets, files as editors save them, and TOML's syntax."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from raq_qutip.errors import InputError, choices_hint
from raq_qutip.limits import MAX_SCENARIO_BYTES
from raq_qutip.units import shown

_PRESETS = Path(__file__).parent / "presets"
# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_TOO_LARGE = f"too large; the limit of a scenario is 1 MB ({MAX_SCENARIO_BYTES:,} bytes)."
# tomllib needs time and memory as the square of a dotted key's length.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){64}""")
_POSITION = re.compile(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)", re.S)
_HINTS = {
    r"^\s*```": "Remove the Markdown fence lines around the scenario.",
    "[“”„‘’]": 'Use straight quotes (").',
    "[\u00a0\u2000-\u200b\u202f\u3000]": "Outside quotes, use plain spaces.",
    r'"[^"]*\\': "In a path, write / for a backslash.",
    r"=\s*[+-]?\d+,\d+\s*$": "Write a decimal point, or put the number in quotes.",
    r"=\s*(?:True|False|TRUE|FALSE)\b": "Write true or false in lower case.",
    r"^\s*\[bands\]": "Each band starts with [[bands]].",
    r"""=[\s\[]*[^\s"'\[][^"']*?[^\W\d_eE]""": 'Text and quantities go in quotes, as in length = "2 cm".',
}


def preset_names() -> list[str]:
    """The names of the built-in scenarios.

    >>> "dual-band" in preset_names()
    True
    """
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def preset_text(name: str) -> str:
    """A preset's commented file, to save and edit.

    >>> 'species = "Cs133"' in preset_text("dual-band")
    True
    """
    if name not in preset_names():
        raise InputError(
            f"preset: got {shown(name)}; there is no such preset. {choices_hint(name, preset_names())}"
        )
    return (_PRESETS / f"{name}.toml").read_text(encoding="utf-8")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SCENARIO_BYTES + 1)
    except (FileNotFoundError, ValueError):
        raise InputError(
            f"there is no such file or preset. {choices_hint(path.name, preset_names())}"
        ) from None
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}); give a TOML file or a preset.") from None
    if len(data) > MAX_SCENARIO_BYTES:
        raise InputError(_TOO_LARGE)
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError("it is not a text file; give a TOML file, best saved as UTF-8.")


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return (encoding,)
    # Mostly ASCII text in UTF-16 has a zero in every other byte.
    for first, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if data[first::2].count(0) > len(data) / 4:
            return (encoding,)
    return ("utf-8", "cp1252")


def parse_toml(text: str) -> dict[str, Any]:
    if len(text) > MAX_SCENARIO_BYTES:
        raise InputError(_TOO_LARGE)
    text = re.sub(r"\r\r\n|\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    if _ENDLESS_KEY.search(text):
        raise InputError("it holds a key of more than 64 dotted parts; a scenario's have at most a few.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_error(str(error), text.split("\n"))) from None
    except (RecursionError, ValueError):
        raise InputError("it holds lists nested too deeply, or a number of thousands of digits.") from None


def _syntax_error(message: str, lines: list[str]) -> str:
    found = _POSITION.fullmatch(message)
    if not found:
        return f"not valid TOML: {message}."
    line, column = (int(found[2]), int(found[3])) if found[2] else (len(lines), len(lines[-1]) + 1)
    content = lines[line - 1][:200]
    code = content.partition("#")[0]
    hint = next((f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, code)), "")
    if found[1].startswith("Cannot overwrite") and "=" in code:
        hint = " A key may be written only once."
    return (
        f"line {line}, column {column}: not valid TOML ({found[1][:200]}) in {shown(content.strip())}.{hint}"
    )
