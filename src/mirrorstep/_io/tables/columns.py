"""Which of a table's columns are the features, and which is the label."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .decimals import shown
from .layout import TableLayout, name_key
from .records import is_decoded, undecoded

Column = str | int  # a name, or a place counted from 1


@dataclass(frozen=True)
class ColumnRequest:
    """The columns that the user, a model or an earlier file asks for."""

    label: str | None = None  # as typed
    ignore: Sequence[str] = ()  # as typed: each is a column, or several with commas between
    names: Sequence[str] | None = None
    n_features: int | None = None
    usual_label: Column | None = None  # stands in for `label`, if the file has it
    predicting: bool = False
    follows: str | None = None  # the file that `names` came from, if not from a model

    def keys(self) -> set[str]:
        """Return the names by which to know the header. A number may be a cell of data."""
        label = self.usual_label if self.label is None else self.label
        labels = [label] if isinstance(label, str) and not label.isdecimal() else []
        return set(map(name_key, [*labels, *(self.names or ())]))


def _listed(names: Iterable[str]) -> str:
    items = list(names)
    if len(items) > 30:
        return f"{_listed(items[:25])}, ... {len(items) - 29:,} more ..., {_listed(items[-4:])}"
    return ", ".join(map(shown, items))


class Columns:
    """A request, matched to one file. Places count from 0."""

    def __init__(
        self, name: str, layout: TableLayout, request: ColumnRequest, encoding: str | None
    ) -> None:
        self.name, self.layout, self.encoding = name, layout, encoding
        self.start = f"{name}, line {layout.line}"
        self.places: dict[str, list[int]] = {}
        for k, cell in enumerate(layout.cells):
            if layout.has_header and cell:
                self.places.setdefault(name_key(cell), []).append(k)

        self._forgive_case(request.keys())
        ignored = self._ignored(request)
        self.label = self._label(request, ignored)
        if self.label in ignored:
            raise ValueError(f"--ignore names the label, {self.describe(self.label)}")
        rest = [k for k in range(len(layout.cells)) if k != self.label and k not in ignored]
        self.features = [k for k in rest if layout.cells[k]]
        self.empty = [k for k in rest if not layout.cells[k]]  # and must stay so
        if request.names is not None and layout.has_header:
            self._match(request.names, request)
        elif request.n_features not in (None, len(self.features)):
            raise ValueError(
                f"{name} has {len(self.features):,} feature column(s), and "
                f"{request.follows or 'the model'} has {request.n_features:,}; without names "
                "they go by position, so set the others aside with --label and --ignore"
            )
        if not self.features:
            raise ValueError(f"{name} has no feature columns; if it should, pass --delimiter")
        if layout.has_header and not request.predicting:
            for k in self.features if self.label is None else [*self.features, self.label]:
                self._find(layout.cells[k])  # refuses a repeated name
                self._check_decoded(k)

    def describe(self, k: int) -> str:
        name = self.layout.cells[k] if self.layout.has_header else ""
        return f"column {shown(name) if name else k + 1}"

    def _forgive_case(self, wanted: set[str]) -> None:
        """Let a spare column stand for a missing one whose name differs only in case."""
        spare: dict[str, list[str]] = {}
        for key in self.places.keys() - wanted:
            spare.setdefault(key.casefold(), []).append(key)
        taken = []
        for key in sorted(wanted - self.places.keys()):
            if len(alike := spare.pop(key.casefold(), [])) == 1:
                self.places[key] = self.places[alike[0]]
                taken.append(f"{shown(alike[0])} for {shown(key)}")
        if taken:  # t and T may be different things
            more = f", and {len(taken) - 1} more in another case" if taken[1:] else ""
            warnings.warn(f"{self.name}: taking the column {taken[0]}{more}", stacklevel=1)

    def _check_decoded(self, k: int) -> None:
        if not is_decoded(cell := self.layout.cells[k]):
            raise undecoded(f"{self.start}, column {k + 1}", cell, self.encoding)

    def _find(self, name: str) -> int | None:
        places = self.places.get(name_key(name), [])
        if len(places) > 1:
            raise ValueError(
                f"{self.start}: columns {places[0] + 1} and {places[1] + 1} are both named "
                f"{shown(name)}; rename one"
            )
        if not places and not name.isascii():  # it may be there, in another encoding
            for k, *_ in self.places.values():
                self._check_decoded(k)
        return places[0] if places else None

    def _numbered(self, text: str) -> int | None:
        valid = text.isdecimal() and len(text) < 10 and 1 <= int(text) <= len(self.layout.cells)
        return int(text) - 1 if valid else None

    def _lacks(self, what: str) -> ValueError:
        cells = self.layout.cells
        if self.layout.has_header:
            found = f"the columns on line {self.layout.line} are {_listed(cells)}"
        else:
            found = (
                f"it seems to have no header, and columns 1 to {len(cells)} begin {_listed(cells)}"
            )
        return ValueError(
            f"{self.name} {what}; {found} (if not, pass --header-line or --delimiter)"
        )

    def _ignored(self, request: ColumnRequest) -> set[int]:
        ignored: set[int] = set()
        for given in request.ignore:
            for text in [given] if name_key(given) in self.places else given.split(","):
                place = self._numbered(text.strip())
                places = self.places.get(name_key(text), [] if place is None else [place])
                # A misspelling would let an id be a feature, unless the names are known already.
                if not places and request.names is None:
                    self._find(text)
                    raise self._lacks(f"has no column {shown(text)} to --ignore")
                ignored.update(places)
        for key, places in self.places.items():
            self.places[key] = [k for k in places if k not in ignored] or places
        return ignored

    def _label(self, request: ColumnRequest, ignored: set[int]) -> int | None:
        place, usual = None, request.usual_label
        if request.label is not None:
            place = self._find(request.label)
            place = self._numbered(request.label) if place is None else place
            if place is None:
                raise self._lacks(f"has no column {shown(request.label)} for the label")
        elif isinstance(usual, str):
            place = self._find(usual)
        elif usual is not None and not ignored:
            has_one_more = sum(map(bool, self.layout.cells)) - 1 == request.n_features
            place = self._numbered(str(usual)) if has_one_more else None
        if place is None and not request.predicting:
            raise self._lacks("needs --label COLUMN, to say which column to predict")
        return None if request.label is None and request.predicting and place in ignored else place

    def _match(self, names: Sequence[str], request: ColumnRequest) -> None:
        found = [self._find(name) for name in names]
        usable, owner = set(self.features), request.follows or "the model"
        if missing := [name for name, k in zip(names, found, strict=True) if k is None]:
            raise self._lacks(f"lacks the column(s) {_listed(missing)} of {owner}")
        self.features = [k for k in found if k is not None]
        if taken := [k for k in self.features if k not in usable]:
            raise ValueError(
                f"{self.describe(taken[0])} is a feature of {owner}: not for --label or --ignore"
            )
        extra = _listed(self.layout.cells[k] for k in sorted(usable - set(self.features)))
        if request.follows is None:
            self.empty = []
        if extra and request.follows is not None:
            raise ValueError(f"{self.name} has column(s) that {owner} lacks: --ignore {extra}")
        if extra and not request.predicting:
            warnings.warn(f"{self.name}: ignoring {extra}, which the model lacks", stacklevel=1)
