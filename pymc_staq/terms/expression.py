"""Column expressions such as ``log(x + 1)``: checked against a short list, and interpreted, never executed."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.support import limits
from pymc_staq.support.messages import suggestion
from pymc_staq.terms.columns import numbers, refuse_rows

NAME = r"[^\W\d][\w.]*"
QUOTED = r"""`[^`]+`|'[^']*'|"[^"]*\""""
_TOKEN = re.compile(rf"{QUOTED}|\d[\w.]*|{NAME}")
_FUNCTIONS = MappingProxyType(
    {name: getattr(np, name) for name in "log log2 log10 log1p exp sqrt abs sin cos".split()}  # noqa: SIM905
    | {"I": np.positive}
)
_OPERATORS: MappingProxyType[type, Callable[..., Any]] = MappingProxyType(
    {
        ast.Add: np.add,
        ast.Sub: np.subtract,
        ast.Mult: np.multiply,
        ast.Div: np.divide,
        ast.Pow: np.power,
        ast.Mod: np.mod,
        ast.USub: np.negative,
        ast.UAdd: np.positive,
        ast.Gt: np.greater,
        ast.GtE: np.greater_equal,
        ast.Lt: np.less,
        ast.LtE: np.less_equal,
        ast.Eq: np.equal,
        ast.NotEq: np.not_equal,
    }
)


def parse(source: str) -> ast.expr:
    """Parse `source` so that each `ast.Name` holds a column's or function's name exactly as it was written.

    Names are hidden from Python's parser, which would refuse ``yield`` and change the µ of ``µg``.
    """
    names: list[str] = []

    def hide(match: re.Match[str]) -> str:
        text, following = match[0], source[match.end() :].lstrip()
        is_keyword = following.startswith("=") and not following.startswith("==")
        if text[0] in "'\"" or text[0].isdigit() or text in ("True", "False") or is_keyword:
            return text
        names.append(text.strip("`"))
        return f" _{len(names) - 1} "

    try:
        tree = ast.parse(_TOKEN.sub(hide, source).replace("\n", " ").strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(f"cannot read {source[:80]!r} in the formula; put backticks round odd names") from None
    depth, layer = 0, list[ast.AST]([tree])
    while layer:
        for node in layer:
            if isinstance(node, ast.Name):
                if not re.fullmatch(r"_\d+", node.id):
                    raise ValueError(f"cannot read {source[:80]!r} in the formula; put backticks round odd names")
                node.id = names[int(node.id[1:])]
        layer = [
            child for node in layer for child in ast.iter_child_nodes(node) if isinstance(node, ast.expr | ast.keyword)
        ]
        depth += 1
        if depth > 5 * limits.NESTING:
            raise ValueError(f"{source[:40]!r}... in the formula is nested too deeply")
    return tree


def called(node: ast.expr) -> str | None:
    """The function's name, if `node` is a call."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id.removeprefix("np.")
    return None


def _split(node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
    """The NumPy function that an inner node stands for, and its arguments. Anything unlisted is refused."""
    match node:
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)], [left, right]
        case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
            return _OPERATORS[type(comparison)], [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [operand]
        case ast.Call(_, args, keywords) if name := called(node):
            if name not in _FUNCTIONS:
                raise ValueError(
                    f"the function {name!r} is not allowed here in a formula; {suggestion(name, _FUNCTIONS)}"
                )
            if len(args) == 1 and not keywords:
                return _FUNCTIONS[name], args
    raise ValueError(f"{ast.unparse(node)[:80]!r} is not allowed in a formula")


def _is_number(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float) and abs(node.value) < 1e308


def _columns(node: ast.expr) -> list[str]:
    if isinstance(node, ast.Name):
        return [node.id]
    return [] if _is_number(node) else [name for child in _split(node)[1] for name in _columns(child)]


def _evaluate(node: Any, frame: pd.DataFrame) -> np.ndarray:
    if isinstance(node, ast.Name):
        return numbers(frame[node.id])
    if _is_number(node):
        return np.asarray(float(node.value))
    function, children = _split(node)
    return np.asarray(function(*(_evaluate(child, frame) for child in children)), dtype=float)


@dataclass(frozen=True)
class Expression:
    """A column, or arithmetic on columns. In `source`, every column's name has backticks."""

    source: str

    def __post_init__(self) -> None:
        if not self.columns:
            raise ValueError(f"{self.label!r} in the formula uses no column")

    @classmethod
    def of(cls, node: ast.expr) -> "Expression":
        _columns(node)
        functions = {id(call.func) for call in ast.walk(node) if isinstance(call, ast.Call)}
        for name in ast.walk(node):
            if isinstance(name, ast.Name) and id(name) not in functions:
                name.id = f"`{name.id}`"
        return cls(ast.unparse(node))

    @property
    def label(self) -> str:
        return self.source.replace("`", "")

    @property
    def columns(self) -> list[str]:
        return _columns(parse(self.source))

    def evaluate(self, frame: pd.DataFrame) -> pd.Series:
        """The column as it is, or the expression's finite values. `frame` has no missing values."""
        tree = parse(self.source)
        if isinstance(tree, ast.Name):
            return frame[tree.id]
        with np.errstate(all="ignore"):
            result = pd.Series(_evaluate(tree, frame), index=frame.index, name=self.label)
        refuse_rows(result, ~np.isfinite(result.to_numpy()), "is not finite", "check the range of its columns")
        return result
