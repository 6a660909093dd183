"""Formulas: parsed once into plain data, which then turns a table into columns.

formulaic expands the terms and supplies the bases. Nothing is passed to ``eval``: a factor becomes
a tree of columns, numbers and the functions that are listed here, and a file saves that tree.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.messages import examples, show, suggestion
from pymc_cmf.data.readers.values import as_numbers
from pymc_cmf.features.codes import _level, _level_order, is_categorical

_OPERATORS = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
    "Mod": np.mod,
    "USub": np.negative,
    "Gt": np.greater,
    "GtE": np.greater_equal,
    "Lt": np.less,
    "LtE": np.less_equal,
}
_PLAIN = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
_FUNCTIONS: dict[str, Any] = {"I": np.positive, **{name: getattr(np, name) for name in _PLAIN}}
# The transforms that learn from the training rows, under their names in formulaic.
_LEARNED = {"ns": "cr", **{name: name for name in ("poly", "bs", "cr", "cc", "center", "scale")}}
_CATEGORY = ("C", "factor")
_RANDOM_EFFECT = re.compile(r"\(([^()|]*)\|\|?((?:`[^`]*`|[^()`])*)\)")

# ("column", name), ("constant", value) or (function, arguments, keywords).
Node = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Formula:
    """The meaning of a formula.

    Attributes
    ----------
    text : str
        Only for display.
    factors : dict of str to Node
    terms : tuple of tuples of str
        Each is the product of these factors.
    groups : tuple of tuples of str
        Each random effect has a level for every combination of these columns.
    learned : dict
        What training found: the levels of a factor, and the state of each of its transforms.
    """

    text: str
    factors: dict[str, Node]
    terms: tuple[tuple[str, ...], ...]
    groups: tuple[tuple[str, ...], ...]
    learned: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return repr(self.text)

    @classmethod
    def parse(cls, text: Any) -> Formula:
        """Read a user's text."""
        if not isinstance(text, str):
            raise ValueError(f"Slopes: formula must be text, such as 'x + log(z)', not {text!r}.")
        groups: list[tuple[str, ...]] = []
        for found in _RANDOM_EFFECT.finditer(text):
            nested = _terms(text, found[2])
            plain = all(kind == "column" for term in nested for kind, *_ in term.values())
            if found[1].strip() != "1" or not (nested and plain):
                raise ValueError(
                    f"Slopes, formula term {found[0]!r}: a random effect is (1 | g), (1 | g:h) or "
                    "(1 | g/h), over columns. For a slope on x at each level, write x:g."
                )
            if text[: found.start()].rstrip()[-1:] not in "+(":
                raise ValueError(f"Slopes, formula term {found[0]!r}: join it to the rest with +.")
            groups += map(tuple, nested)
        terms = _terms(text, _RANDOM_EFFECT.sub("1", text))
        if not (terms or groups):
            raise ValueError(f"Slopes: the formula {text!r} has no term. Name a covariate in it.")
        factors = {name: node for term in terms for name, node in term.items()}
        named = {":".join(term): tuple(term) for term in terms}
        formula = cls(text, factors, tuple(named.values()), tuple(dict.fromkeys(groups)))
        # A nearly collinear column becomes its residual on earlier ones, so margins come first.
        margins = formula.margins()
        order = dict.fromkeys(each for name in named for each in (*margins[name], name))
        return replace(formula, terms=tuple(named[each] for each in order))

    @property
    def variables(self) -> dict[str, str]:
        """The columns that it reads, each with a term in which it stands."""
        found = {name: f"(1 | {':'.join(group)})" for group in self.groups for name in group}
        return found | self.fixed_variables

    @property
    def fixed_variables(self) -> dict[str, str]:
        """The variables, without those that only group a random effect."""
        return {name: text for text, node in self.factors.items() for name in _columns(node)}

    @property
    def categories(self) -> set[str]:
        """The columns that training read as levels."""
        return {self.column_of(name) for name, each in self.learned.items() if "levels" in each}

    def margins(self) -> dict[str, list[str]]:
        """For each term, those of lower order: ``x`` for ``x:z`` and for ``I(x**2)``."""
        reads, ranks = {}, {}
        for term in self.terms:
            nodes, label = [self.factors[name] for name in term], ":".join(term)
            reads[label] = {column for node in nodes for column in _columns(node)}
            ranks[label] = len(reads[label]), sum(node[0] != "column" for node in nodes)
        order = sorted(reads, key=ranks.__getitem__)
        return {t: [u for u in order[:at] if reads[u] <= reads[t]] for at, t in enumerate(order)}

    def column_of(self, factor: str) -> str:
        """The first column that a factor reads."""
        return next(_columns(self.factors[factor]))

    def find(self, context: str, columns: Any) -> dict[str, Any]:
        """Each variable's own label among the columns of a table."""
        known = {str(each): each for each in columns}
        for name, term in self.variables.items():
            if name not in known:
                raise ValueError(
                    f"{context}: the formula term {term!r} needs a column {name!r}."
                    f"{suggestion(name, known)} The covariates are {examples(list(known), 8)}."
                )
        return {name: known[name] for name in self.variables}

    def learn(self, context: str, frame: pd.DataFrame, used: Any = slice(None)) -> Formula:
        """Learn the levels of all rows, and the knots and centres of the rows that are ``used``."""
        learned: dict[str, Any] = {}
        trained = frame.iloc[used]
        for name, node in self.factors.items():
            what = f"{context}, formula term {name!r}"
            column = frame[self.column_of(name)]
            if node[0] in _CATEGORY or (node[0] == "column" and is_categorical(column.array)):
                listed = column.astype("category").cat.categories
                levels = {_level(each).strip() for each in listed} - {""}
                # The first is the reference of interactions, so it must have cells.
                unused = levels - set(as_text(column.iloc[used]))
                order = sorted(levels, key=lambda each: (each in unused, _level_order(each)))
                learned[name] = {"levels": order}
            else:
                _factor(what, node, trained, learned.setdefault(name, {}))
        return replace(self, learned=learned)

    def columns(self, context: str, frame: pd.DataFrame) -> dict[str, dict[str, Any]]:
        """For each term, its columns by name. A lone column is left for the design to encode."""
        found, present = {}, set(map(frozenset, self.terms))
        for term in self.terms:
            label, node = ":".join(term), self.factors[term[0]]
            if len(term) == 1 and node[0] in ("column", *_CATEGORY):
                column = frame[self.column_of(label)]
                found[label] = {label: column if node[0] == "column" else column.astype("category")}
                continue
            # As in R, a category loses its first level if the term without it is there too.
            factors = [
                self._expand(context, name, frame, frozenset(term) - {name} in present)
                for name in term
            ]
            found[label] = {
                ":".join(names): np.prod([f[n] for f, n in zip(factors, names, strict=True)], 0)
                for names in product(*factors)
            }
        return found

    def _expand(
        self, context: str, name: str, frame: pd.DataFrame, contrasts: bool
    ) -> dict[str, np.ndarray]:
        what, node = f"{context}, formula term {name!r}", self.factors[name]
        if (levels := self.learned[name].get("levels")) is None:
            values = _factor(what, node, frame, deepcopy(self.learned[name]))
            if values.ndim == 1:
                return {name: values}
            return {f"{name}[{at}]": each for at, each in enumerate(values.T, 1)}
        column = frame[self.column_of(name)]
        text = as_text(column)
        require_levels(what, column.name, text, levels)
        return {
            f"{name}={level}": np.where(text.isna(), np.nan, text == level)
            for level in levels[contrasts:]
        }


def as_text(column: pd.Series) -> pd.Series:
    """Levels as text, so that 7, 7.0 and "7" are one. A blank is a gap."""
    codes, distinct = pd.factorize(column)
    names = np.array([*(_level(each).strip() or None for each in distinct), None], object)
    return pd.Series(names[codes], column.index, object, column.name)


def require_levels(what: str, name: Any, text: pd.Series, levels: Any) -> None:
    """Refuse a level of a fixed effect that training lacked."""
    if len(new := text[text.notna() & ~text.isin([each.strip() for each in levels])]):
        raise ValueError(
            f"{what}: the level {new.iloc[0]!r} of {name!r}, at {show(new.index[0])}, was not seen "
            f"in training.{suggestion(new.iloc[0], levels)} Use one of {examples(levels, 10)}. To "
            f"predict at new levels, fit it as a random effect, with (1 | {name}) in formula=."
        )


def _terms(whole: str, text: str) -> list[dict[str, Node]]:
    """The factors of each term but the intercept, which the relation has already."""
    import formulaic
    from formulaic.parser.algos.tokenize import tokenize

    # formulaic would read ^ in a call as Python's XOR, and drop the brackets that a power needs.
    text = re.sub(r"`[^`]*`|\^", lambda found: "**" if found[0] == "^" else found[0], text)
    try:
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise ValueError(f"Slopes: the formula {whole!r} cannot be read. {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"Slopes: the formula {whole!r} has several parts. Give only what follows the ~, with "
            "each random effect in brackets, as in 'x + (1 | area)'."
        )
    # Outside a call, a power crosses terms, so that x^2 would be x alone.
    for base, operator in pairwise(map(str, tokenize(text))):
        if operator == "**" and base != ")":
            raise ValueError(
                f"Slopes: the formula {whole!r} raises the term {base!r} to a power, which leaves "
                f"it as it is. For a square, write I({base}**2) or poly({base}, 2)."
            )
    terms = (term.factors for term in parsed if str(term) != "1")
    return [{each.expr: _parse_factor(each) for each in factors} for factors in terms]


def _parse_factor(factor: Any) -> Node:
    if factor.eval_method.name == "LOOKUP":
        return "column", factor.expr
    what, pieces = f"Slopes, formula term {factor.expr!r}", factor.expr.split("`")
    quoted = {f"_quoted_{at}": pieces[at] for at in range(1, len(pieces), 2)}
    pieces[1::2] = quoted

    def read(part: ast.expr) -> Node:
        match part:
            case ast.Name() | ast.Attribute():  # R's names of columns often hold dots
                name = quoted.get(ast.unparse(part), ast.unparse(part))
                return ("constant", np.pi) if name == "np.pi" else ("column", name)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op).__name__ in _OPERATORS
            ):
                return type(op).__name__, (read(left), read(right)), {}
            case ast.UnaryOp(ast.USub(), operand):
                return "USub", (read(operand),), {}
            case ast.Call(function, arguments, keywords):
                name = ast.unparse(function).removeprefix("np.")
                if name in _LEARNED and arguments:
                    options = {each.arg: ast.literal_eval(each.value) for each in keywords}
                    if name == "cc" and not {"lower_bound", "upper_bound"} <= options.keys():
                        raise ValueError(
                            "the data do not tell the period. Give two values that are one point "
                            "of the cycle, as in cc(month, df=6, lower_bound=0, upper_bound=12)"
                        )
                    fixed = [("constant", ast.literal_eval(each)) for each in arguments[1:]]
                    return name, (read(arguments[0]), *fixed), options
                if name not in (known := [*_FUNCTIONS, *_LEARNED, *_CATEGORY]):
                    raise ValueError(
                        f"there is no function {name!r}.{suggestion(name, known)} Use one of "
                        f"{', '.join(known)}, or add the column to the table"
                    )
                inner = tuple(map(read, arguments))
                if keywords or len(inner) != getattr(_FUNCTIONS.get(name), "nin", 1):
                    raise ValueError(f"{name} cannot take these arguments")
                if name in _CATEGORY and (part is not root or inner[0][0] != "column"):
                    raise ValueError(f"{name} takes one column, and stands in no other function")
                return name, inner, {}
            case ast.Constant(int() | float() as value):
                return "constant", value
        raise ValueError(f"{ast.unparse(part)!r} is no arithmetic on columns")

    try:
        root = ast.parse("".join(pieces), mode="eval").body
        if not list(_columns(node := read(root))):
            raise ValueError("it names no column")
    except (ValueError, SyntaxError) as error:
        raise ValueError(f"{what}: {error}.") from None
    return node


def _columns(node: Node) -> Iterator[str]:
    if node[0] == "column":
        yield node[1]
    elif node[0] != "constant":
        for each in node[1]:
            yield from _columns(each)


def _factor(what: str, root: Node, frame: pd.DataFrame, states: dict[str, Any]) -> np.ndarray:
    """(row,) or (row, basis function), with NaN where a column has a gap. It fills ``states``."""
    numbers = {name: _numbers(what, frame[name]) for name in _columns(root)}
    whole = ~np.isnan(list(numbers.values())).any(axis=0)

    def value(node: Node, path: str) -> Any:
        if node[0] in ("column", "constant"):
            return numbers[node[1]][whole] if node[0] == "column" else node[1]
        arguments = [value(each, f"{path}.{at}") for at, each in enumerate(node[1])]
        try:
            if node[0] in _LEARNED:
                found = _transform(node[0], arguments, node[2], states.setdefault(path, {}))
            else:
                found = (_OPERATORS | _FUNCTIONS)[node[0]](*(np.float64(x) for x in arguments))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{what}: {error}") from None
        if np.ndim(found) and not (finite := np.isfinite(found).reshape(len(found), -1)).all():
            raise ValueError(
                f"{what} is not finite at {examples(frame.index[whole][~finite.all(axis=1)])}. "
                "Correct the values or change the term, as from log to log1p."
            )
        return found

    with np.errstate(all="ignore"):
        if not whole.any():
            raise ValueError(f"{what} is missing at {examples(frame.index)}. Give a value.")
        found = value(root, "0")
    filled = np.full((len(frame), *found.shape[1:]), np.nan)
    filled[whole] = found
    return filled


def _transform(name: str, arguments: list[Any], options: Mapping[str, Any], state: Any) -> Any:
    from formulaic.transforms import TRANSFORMS

    x, *rest = arguments
    if name == "poly":
        given = dict(zip(("degree", "raw"), rest, strict=False)) | dict(options)
        # Raw powers learn nothing, so their state is empty at new rows too.
        if not (state or given.get("raw")) and len(np.unique(x)) <= given.get("degree", 1):
            raise ValueError("its degree must be less than the number of distinct values.")
    elif name in ("cr", "ns") and (df := rest[0] if rest else options.get("df")) is not None:
        # As in R, the df of cr counts the constant, and that of ns does not.
        if (knots := df + (name == "ns")) < 3:
            raise ValueError(f"df={df} leaves no curve. Raise it, or write the column alone.")
        arguments = [x, knots, *rest[1:]]
        options = {key: each for key, each in options.items() if rest or key != "df"}
    # A cubic runs away beyond its last knot, so new values outside the range count as at its end.
    own = {"extrapolation": "clip"} if name == "bs" else {}
    found = TRANSFORMS[_LEARNED[name]](*arguments, **own | dict(options), _state=state)
    found = getattr(found, "__wrapped__", found)
    found = np.column_stack(list(found.values())) if isinstance(found, dict) else np.asarray(found)
    # These bases sum to 1, so with the first column no coefficient would be identified.
    return found[:, 1:] if _LEARNED[name] in ("cr", "cc") else found


def _numbers(what: str, column: pd.Series) -> np.ndarray:
    """A time's unit is a day."""
    if column.dtype.kind in "Mm":
        start = pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
        return ((column - start) / pd.Timedelta(days=1)).to_numpy(float)
    values = (column.astype(object) if column.dtype == "category" else column).array
    return as_numbers(values, what, lambda at: f"label {show(column.index[at])}")
