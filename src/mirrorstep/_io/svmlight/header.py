"""The line `rows features labels` with which extreme-classification files begin."""

import re
from typing import NamedTuple

# Three numbers are never a row, since a feature has a colon.
HEADER_LINE = re.compile(rb"[ \t]*+(\d{1,18})[ \t]++(\d{1,18})[ \t]++(\d{1,18})[ \t]*+(?=[#\n])")
# A line that is neither blank nor a comment. One space is a row without labels or features.
MULTILABEL_LINE = re.compile(rb"^(?:[ \t]*+[^#\n]++| $)", re.MULTILINE)


class Header(NamedTuple):
    n_rows: int
    n_features: int
    n_labels: int


def split_header(text: bytes) -> tuple[Header | None, bytes]:
    """Return the header, if only blanks and comments precede it, and the text with it blanked."""
    first = MULTILABEL_LINE.search(text)
    if first is None or (found := HEADER_LINE.match(text, first.start())) is None:
        return None, text
    return Header(*map(int, found.groups())), text[: found.start()] + text[found.end() :]
