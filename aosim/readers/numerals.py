"""Numbers as people write them."""

import re

_PLAIN = str.maketrans("−–⁻⁺（）［］\u202f\u2009\xa0", "---+()[]   ", "\u200b")
_SUPERSCRIPT = re.compile("(?<=10)[⁻⁺-]?[⁰¹²³⁴⁵⁶⁷⁸⁹]{1,3}")
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
_TIMES = r" ?(?:[x×*·⋅∙]|\\times|\\cdot) ?"
_POWER = r"10 ?(?:\^|\*\*) ?(?:\{([-+]?\d{1,3})\}|\(([-+]?\d{1,3})\)|([-+]?\d{1,3}))(?![\d^]|\.\d)"
#: After a sign of multiplication, a power that has lost its superscript is still one.
_FACTOR = re.compile(rf"(?<=[\d.]){_TIMES}(?:{_POWER}|10([-+]\d{{1,3}})(?!\d))", re.I)
_ALONE = re.compile(rf"(?<![\d.]){_POWER}")


def with_plain_powers(text: str) -> str:
    """The text with plain signs and spaces, and with e-13 for the likes of × 10⁻¹³ and x10^-13."""

    def exponent(match: re.Match[str]) -> str:
        return next(filter(None, match.groups()))

    text = _SUPERSCRIPT.sub(lambda x: "^" + x[0].translate(_RAISED), text).translate(_PLAIN)
    text = _FACTOR.sub(lambda match: f"e{exponent(match)}", text)
    return _ALONE.sub(lambda match: f"1e{exponent(match)}", text)


def shown(value: object) -> str:
    """A value as an error message quotes it, which is never long."""
    if isinstance(value, int) and abs(value) > 10**40:
        return "a number of over 40 digits"
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:76]} ..."
