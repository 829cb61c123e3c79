"""Reading the values of flags."""

import argparse
import math
import re


def number(text: str, *, allow_zero: bool = False) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if 0 < value < math.inf or (allow_zero and value == 0):
        return value
    kind = "non-negative" if allow_zero else "positive"
    raise argparse.ArgumentTypeError(f"expected a {kind} number, got {text!r}")


def non_negative(text: str) -> float:
    return number(text, allow_zero=True)


def integer(text: str, *, minimum: int = 1) -> int:
    if text.isdecimal() and int(text) >= minimum:
        return int(text)
    raise argparse.ArgumentTypeError(f"expected an integer of at least {minimum}, got {text!r}")


def alphas(text: str) -> int | list[float]:
    if text.isdecimal():
        return integer(text)
    return [number(part, allow_zero=True) for part in text.split(",")]


def class_weight(text: str) -> str | dict[str, float]:
    """The labels stay text until the data are read. They may hold = and commas, as in <=50K=2."""
    if text == "balanced":
        return text
    *pairs, rest = re.split(r"=\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(?:,(?=.)|$)", text)
    weights = {
        label.strip(): number(weight, allow_zero=True)
        for label, weight in zip(pairs[::2], pairs[1::2], strict=True)
    }
    if rest or not weights or "" in weights or 2 * len(weights) != len(pairs):
        raise argparse.ArgumentTypeError(
            f"expected 'balanced', or each label once as in 1=5,-1=1, got {text!r}"
        )
    return weights
