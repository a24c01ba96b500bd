"""Any text as LaTeX source that pdflatex sets as typed with no package, and its width in print."""

from __future__ import annotations

import re
import unicodedata

# fmt: off
_COMMANDS = {
    "\\": "textbackslash", "^": "textasciicircum", "<": "textless", ">": "textgreater",
    "|": "textbar", "'": "textquotesingle", "`": "textasciigrave", "°": "textdegree",
    "–": "textendash", "—": "textemdash", "‘": "textquoteleft", "’": "textquoteright",
    "“": "textquotedblleft", "”": "textquotedblright", "…": "dots", "£": "pounds",
    "€": "texteuro", "§": "S", "†": "dag", "‡": "ddag", "‰": "textperthousand",
    "©": "textcopyright", "®": "textregistered", "•": "textbullet", "¿": "textquestiondown",
    "¡": "textexclamdown", "ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o",
    "Ø": "O", "ł": "l", "Ł": "L", "ı": "i",
}
_MATH = {
    "~": r"\sim", "±": r"\pm", "×": r"\times", "÷": r"\div", "·": r"\cdot", "−": "-",
    "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty", "√": r"\surd",
    "→": r"\rightarrow", "←": r"\leftarrow", "↑": r"\uparrow", "↓": r"\downarrow", "′": "'",
    "∆": r"\Delta", "⁄": "/", "ε": r"\varepsilon", "ς": r"\varsigma", "φ": r"\varphi",
    "λ": r"\lambda", "Λ": r"\Lambda", "ο": "o",
}
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d",
    "\u0326": "c", "\u0327": "c", "\u0331": "b",
}
_MATH_ACCENTS = {
    "\u0300": "grave", "\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0304": "bar",
    "\u0307": "dot", "\u0308": "ddot",
}
# Our own symbols, with their widths in digits.
_SYMBOLS = {
    "q_MR": (r"q_{\mathrm{MR}}", 3.9), "beta_MR": (r"\beta_{\mathrm{MR}}", 4.1),
    "kappa_MR": (r"\kappa_{\mathrm{MR}}", 4.1), "R2": ("R^2", 2.5),
    "P>|z|": ("P>|z|", 6.4), "P>|t|": ("P>|t|", 6.1), "<0.001": ("{<}0.001", 6.2),
}
# fmt: on
# Each stands as one private-use character, which no printable text holds.
_STAND_INS = {symbol: chr(0xE100 + number) for number, symbol in enumerate(_SYMBOLS)}
_SYMBOL = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, _SYMBOLS))})(?!\w)")
_SPELLINGS = {
    **{_STAND_INS[symbol]: f"${source}$" for symbol, (source, _) in _SYMBOLS.items()},
    **{char: rf"\{char}" for char in "#$%&_{}"},
    **{char: rf"\{name}{{}}" for char, name in _COMMANDS.items()},
    **{
        char: rf"$\{unicodedata.name(char).split()[-1].lower()}$" for char in "αβγδζηθικμνξπρστυχψω"
    },
    **{char: rf"$\{unicodedata.name(char).split()[-1].title()}$" for char in "ΓΔΘΞΠΣΥΦΨΩ"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)),
    **{char: f"${symbol}$" for char, symbol in _MATH.items()},
    # The default font encoding has these only in the typewriter face or not at all.
    '"': r"\texttt{\char34}",
    **{char: rf"{{\fontencoding{{T1}}\selectfont {char}}}" for char in "ąĄęĘðÐþÞđĐ«»"},
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\u00a0": "~",
}
_LONG_WORD = 12

# Widths in Computer Modern, relative to a digit and rounded up.
_WIDTHS = {
    char: width
    for chars, width in [
        ("il.,:;![]|", 0.56),
        (" fj", 0.67),
        ("()rstI-", 0.8),
        ("cez", 0.89),
        ("0123456789ago$*/\\^_{}?'`", 1.0),
        ('bdhknpquvxyJS"', 1.12),
        ("wBCEFLPRTZ", 1.48),
        ("mM%#", 1.84),
        ("W—…‰", 2.3),
        *((_STAND_INS[symbol], width) for symbol, (_, width) in _SYMBOLS.items()),
    ]
    for char in chars
}
_USUAL_WIDTH = 1.6


def with_symbols(text: str) -> str:
    """Printable text in which `escaped` will set our own symbols as mathematics."""
    return _SYMBOL.sub(lambda match: _STAND_INS[match[0]], text)


def escaped(text: str, breakable: bool = True) -> str:
    """One line of text. A long word may break anywhere, though rather after punctuation."""
    words = []
    for word in text.split(" "):
        letters = [_spelled(letter) for letter in _letters(word)]
        if breakable and len(letters) > _LONG_WORD:
            letters[:-1] = [
                letter + _break_after(letter, position, len(letters))
                for position, letter in enumerate(letters[:-1])
            ]
        words.append("".join(letters))
    source = re.sub(r"([-,])(?=\1)", r"\1{}", " ".join(words))
    return re.sub(r"(?:^|(?<= )) ", "~", source)


def printed_width(text: str) -> float:
    """How many digits wide one line is."""
    width = 0.0
    for letter in _letters(text):
        spelling = _spelled(letter)
        if spelling.startswith("{[}U+"):
            width += 9.0 * spelling.count("U+")
        else:
            parts = unicodedata.normalize("NFKD", letter)
            width += sum(_WIDTHS.get(c, _USUAL_WIDTH) for c in parts if c not in _ACCENTS)
    return width


def _letters(text: str) -> list[str]:
    """Characters, each with the accents that follow it."""
    return re.findall(r".[\u0300-\u036f]*", text)


def _break_after(letter: str, position: int, length: int) -> str:
    if letter in (":", r"\_", "/", ",", "+", "=") or letter.startswith("{[}U+"):
        return r"\allowbreak{}"
    # Ragged lines cost nothing, so TeX takes a break with a penalty only when it has no other.
    return r"\penalty5000{}" if position % 6 == 5 and length > _LONG_WORD + 4 else ""


def _spelled(letter: str) -> str:
    if letter in _SPELLINGS:
        return _SPELLINGS[letter]
    if letter.isascii():
        return letter
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if marks and all(mark in _ACCENTS for mark in marks):
        source = r"\i" if base == "i" else _spelled(base)
        for mark in marks:
            source = _accented(source, mark)
        return source if "U+" not in source else _code_points(letter)
    plain = unicodedata.normalize("NFKC", letter)
    if plain == letter:
        return _code_points(letter)
    source = "".join(map(_spelled, plain))
    kind = unicodedata.decomposition(letter[0]).partition(" ")[0]
    command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(kind)
    return f"{command}{{{source}}}" if command else source


def _accented(source: str, mark: str) -> str:
    if source.startswith("$") and mark in _MATH_ACCENTS:
        return rf"$\{_MATH_ACCENTS[mark]}{{{source.strip('$')}}}$"
    return rf"\{_ACCENTS[mark]}{{{source}}}"


def _code_points(letter: str) -> str:
    """For a script that pdflatex has no font for, where the letter itself would stop the run."""
    return "".join(f"{{[}}U+{ord(char):04X}{{]}}" for char in letter)
