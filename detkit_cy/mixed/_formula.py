"""Split an lme4 formula into its response, fixed terms, offsets and random terms.

Each column is given an alias that is a plain Python name, so that no later step has to quote.
"""

import ast
import builtins
import difflib
import keyword
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from formulaic import Formula as Terms
from formulaic.errors import FormulaicError

from ._functions import CONSTANTS

ALIAS = re.compile(r"\b_\d+_\b")

_STRING = r"""(?:"[^"]*"|'[^']*')"""
_TOKEN = re.compile(
    rf"""`(?P<ticked>[^`]*)` | \bQ\((?P<quoted>{_STRING})\) | {_STRING} | (?P<power>\^)
    | (?<![\w.])(?P<word>[^\W\d][\w.]*)(?P<call>\s*\(|\s*=(?!=))?""",
    re.VERBOSE,
)
_AS_FACTOR = re.compile(rf"\b(?:C|factor)\(\s*({ALIAS.pattern})\s*\)")
_IN_FACTOR = re.compile(rf"\b(?:C|factor)\(\s*({ALIAS.pattern})\s*[,)]")
_LOGIC = re.compile(rf"{_STRING}|&+|\|+|!(?!=)")
_WORDS = {"&": " and ", "|": " or ", "!": " not "}
# R's names that are none in Python.
_RENAMED = {"as.factor": "factor", "Boundary.knots": "Boundary_knots"}
# Multiplying out more products than this would take formulaic seconds.
_MOST_PRODUCTS = 50_000
_EXAMPLE = "as in 'y ~ x + (1 + x | group)'"


@dataclass(frozen=True)
class Bar:
    """A random term: the `effects` vary by each combination of the columns in `group`."""

    effects: str
    group: tuple[str, ...]
    correlated: bool

    def __str__(self) -> str:
        return f"({self.effects} {'|' if self.correlated else '||'} {':'.join(self.group)})"


class ModelFormula:
    """A parsed formula. All its parts are written in aliases, which `columns` maps to names.

    Attributes
    ----------
    in_factor : set of str
        The columns that stand in factor() or C().
    as_written : dict
        The user's text of each call that `terms` has returned in Python's spelling.
    format_2 : bool
        Whether expressions have Python's meaning, as in pickles of that format, and not R's.
    """

    def __init__(self, text: str, names: Collection[str], *, format_2: bool = False) -> None:
        if not isinstance(text, str):
            raise TypeError(f"formula is a {type(text).__name__}. Pass a string, {_EXAMPLE}.")
        self.text, self._names, self.format_2 = text, names, format_2
        self.as_written: dict[str, str] = {}
        self._aliases: dict[str, str] = {}
        aliased = _TOKEN.sub(self._replace, text).replace("\n", " ")
        self.columns = {alias: name for name, alias in self._aliases.items()}
        self.in_factor = {self.columns.get(alias) for alias in _IN_FACTOR.findall(aliased)}
        sides = self._split(aliased, "~")
        if len(sides) != 2 or not sides[0].strip() or not sides[1].strip():
            raise ValueError(f"The formula {text!r} must be a response, ~ and terms, {_EXAMPLE}.")
        self.response = sides[0].strip()
        self.bars: list[Bar] = []
        self.offsets: list[str] = []
        self.fixed = " ".join(self._fixed_terms(sides[1])) or "1"

    def spell(self, text: str) -> str:
        """Put the columns' names in place of their aliases, and R's ^ for a power."""
        text = re.sub(r" ?\*\* ?", "^", text).replace("Boundary_knots", "Boundary.knots")
        return ALIAS.sub(lambda match: self.columns.get(match[0], match[0]), text)

    def malformed(self, term: str, reason: str) -> ValueError:
        """Return the error for a term that cannot be read."""
        term = term.strip().removeprefix("+ ")
        return ValueError(self.spell(f"The term {term!r} is malformed: {reason}"))

    def terms(self, text: str) -> list[tuple[str, ...]]:
        """Multiply out a sum of ordinary terms. The intercept is ("1",)."""
        first, *rest = (part.strip() for part in text.removeprefix("+").split("+"))
        aliases = rest if first in ("0", "1") else [first, *rest]
        if all(alias in self.columns for alias in aliases):  # The parser is slow beside small fits.
            return [(code,) for code in ["1"] * (first != "0") + list(dict.fromkeys(aliases))]
        if (count := self._products(text)) > _MOST_PRODUCTS:
            raise ValueError(
                f"The terms {self.spell(text.removeprefix('+ '))!r} multiply out to {count:,} "
                f"products, and at most {_MOST_PRODUCTS:,} are taken. Join terms by + and not *, "
                "or ask for the interactions of pairs alone, as in (a + b + c)^2."
            )
        try:
            terms = Terms(text if self.format_2 else self._with_r_logic(text))
        except (FormulaicError, SyntaxError) as error:
            raise self.malformed(text, str(error).splitlines()[0]) from None
        for factor in (factor for term in terms for factor in term.factors):
            if factor.eval_method.value == "lookup" and factor.expr not in self.columns:
                raise self._unknown(factor.expr)
        return [tuple(factor.expr for factor in term.factors) for term in terms]

    def _products(self, text: str) -> int:
        """Bound the number of products that multiplying out some terms goes through."""
        text = text.strip().replace("**", "^")
        if len(parts := self._split(text, "+-")) > 1:
            return sum(map(self._products, parts))
        if len(parts := self._split(text, "*")) > 1:
            return math.prod(self._products(part) + 1 for part in parts) - 1
        if len(parts := self._split(text, ":/")) > 1:
            return math.prod(map(self._products, parts))
        if len(parts := self._split(text, "^")) == 2 and parts[1].strip().isdecimal():
            return int(self._products(parts[0]) ** min(int(parts[1]), 64))
        return self._products(text[1:-1]) if self._is_enclosed(text) else int(bool(text))

    def _with_r_logic(self, text: str) -> str:
        """Bracket the comparisons beside &, | and !, which in Python would bind more tightly."""
        depths, parts, stop = dict(self._depths(text)), [], 0
        for start in re.finditer(r"(?<![\w.])[^\W\d][\w.]*\(", text):
            if start.start() < stop or (inside := depths.get(start.end() - 1)) is None:
                continue
            parts.append(text[stop : start.start()])
            stop = 1 + next(j for j in depths if j >= start.end() and depths[j] < inside)
            written = text[start.start() : stop]
            worded = _LOGIC.sub(lambda match: _WORDS.get(match[0][0], match[0]), written)
            call = ast.unparse(_Operators().visit(ast.parse(worded, mode="eval")))
            self.as_written[call] = written
            parts.append(call)
        return "".join(parts) + text[stop:]

    def _replace(self, match: re.Match[str]) -> str:
        if match["power"]:
            return "**"  # In I(x^2), Python would take ^ for an exclusive or.
        if match["ticked"] is not None:
            return self._alias(match["ticked"])
        if match["quoted"]:
            return self._alias(match["quoted"][1:-1])
        if not (word := match["word"]):
            return match[0]
        head, dot, rest = word.partition(".")
        if word in self._names and not match["call"]:
            return self._alias(word)
        if dot and head in self._names and head not in ("np", "contr"):
            return self._alias(head) + dot + rest + (match["call"] or "")
        if match["call"] or head in CONSTANTS or keyword.iskeyword(word) or word in vars(builtins):
            return _RENAMED.get(word, word) + (match["call"] or "")
        raise self._unknown(word)

    def _alias(self, name: str) -> str:
        if name not in self._names:
            raise self._unknown(name)
        return self._aliases.setdefault(name, f"_{len(self._aliases)}_")

    def _unknown(self, name: str) -> ValueError:
        names = list(self._names)
        close = [other for other in names if other.strip().lower() == name.lower()]
        close += difflib.get_close_matches(name, names, 1)
        close += [other for other in names if name in re.split(r"\W", other)]
        if len(names) == 1 and re.search("[;,\t|]", names[0]):
            remedy = f"Its one column is {names[0]!r}. Read its file with the right separator."
        elif close:
            spelt = close[0] if close[0].isidentifier() else f"`{close[0]}`"
            remedy = f"Did you mean {spelt}?"
        else:
            remedy = f"It has {', '.join(map(repr, names[:20]))}{' and more' * (len(names) > 20)}."
        return ValueError(f"The formula uses {name!r}, which is not a column of data. {remedy}")

    def _fixed_terms(self, side: str) -> Iterator[str]:
        """Yield the signed fixed terms, and set the others aside."""
        parts = self._split(side, "+-", keep=True)
        for part in parts[not parts[0].strip() :]:
            sign, term = ("-", part[1:]) if part[0] == "-" else ("+", part.removeprefix("+"))
            term = term.strip()
            if not term:
                raise self.malformed(side, "a sign has no term after it.")
            if sign == "+" and term.startswith("offset(") and self._is_enclosed(term[6:]):
                self.offsets.append(term[6:])
            elif "|" not in _without_calls(term):
                yield f"{sign} {term}"
            elif sign == "+" and self._is_enclosed(term):
                self._add_bars(term)
            else:
                raise self.malformed(
                    term, f"a random term is added by itself, in parentheses, {_EXAMPLE}."
                )

    def _add_bars(self, term: str) -> None:
        inside = term[1:-1].strip()
        while self._is_enclosed(inside):
            inside = inside[1:-1].strip()
        parts = self._split(inside, "|")
        effects, group = parts[0].strip(), _AS_FACTOR.sub(r"\1", parts[-1].strip())
        if parts[1:-1] not in ([], [""]) or "|" in _without_calls(effects + group):
            raise self.malformed(term, f"it must have a single | or ||, {_EXAMPLE}.")
        if not (effects and group):
            raise self.malformed(term, f"it needs effects before | and a factor after, {_EXAMPLE}.")
        for columns in self._groups(term, group):
            self.bars.append(Bar(effects, columns, correlated=len(parts) == 2))

    def _groups(self, term: str, group: str) -> list[tuple[str, ...]]:
        if group in self.columns:
            return [(group,)]
        groups = self.terms(f"0 + {group}")
        if not groups or any(alias not in self.columns for part in groups for alias in part):
            raise self.malformed(
                term, "after | come columns, joined by : or /. Put the groups in a column of data."
            )
        # lme4 calls the inner factor of a/b "b:a".
        return [part[::-1] for part in groups] if "/" in group else groups

    def _is_enclosed(self, text: str) -> bool:
        return text.startswith("(") and all(depth for _, depth in list(self._depths(text))[:-1])

    def _split(self, text: str, marks: str, *, keep: bool = False) -> list[str]:
        """Cut at the marks that are outside all brackets and strings."""
        cuts = [j for j, depth in self._depths(text) if not depth and text[j] in marks]
        starts = [0, *(cut + (not keep) for cut in cuts)]
        return [text[start:stop] for start, stop in zip(starts, [*cuts, len(text)], strict=True)]

    def _depths(self, text: str) -> Iterator[tuple[int, int]]:
        """Yield each position outside strings, with the number of brackets open after it."""
        depth = 0
        for match in re.finditer(rf"{_STRING}|.", text):
            depth += (match[0] in "([{") - (match[0] in ")]}")
            if depth < 0:
                break
            yield match.start(), depth
        if depth:
            raise self.malformed(text, "its parentheses do not match.")


class _Operators(ast.NodeTransformer):
    """Turn and, or and not into the operators that act on each row."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        result: ast.expr = self.visit(node.values[0])
        for value in node.values[1:]:
            result = ast.BinOp(result, operator, self.visit(value))
        return result

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))


def _without_calls(text: str) -> str:
    """Return the text outside strings and function calls, where | is Python's operator."""
    kept, in_call = [], [False]
    for token in re.findall(rf"{_STRING}|\w\(|.", text):
        if token[-1] in "([{":
            in_call.append(in_call[-1] or token != "(")
        elif token in ")]}":
            in_call.pop()
        elif not in_call[-1] and len(token) == 1:
            kept.append(token)
    return "".join(kept)
