"""Everyday NumPy, put in the words that numba knows.

Its callers compare the compiled result with the original's, so a mistranslation cannot pass.
"""

import ast
import inspect
import textwrap
from types import CellType, FunctionType
from typing import Any

import numba
import numpy as np

_STACKERS = {"column_stack", "concatenate", "hstack", "stack", "vstack"}


def jit_with_helpers(function: Any, callers: tuple = ()) -> Any:
    """A compiled copy, whose helpers from the same module are compiled too."""

    def convert(value: Any) -> Any:
        is_helper = inspect.isfunction(value) and value.__globals__ is function.__globals__
        is_new = is_helper and value is not function and value not in callers
        return jit_with_helpers(value, (*callers, function)) if is_new else value

    code, outer = function.__code__, function.__globals__
    variables = outer | {name: convert(outer[name]) for name in code.co_names if name in outer}
    cells = [convert(cell.cell_contents) for cell in function.__closure__ or ()]
    if (definition := _with_tuples(function)) is None:
        copy = FunctionType(code, variables, closure=tuple(map(CellType, cells)))
    else:
        variables |= dict(zip(code.co_freevars, cells, strict=True))
        module = compile(ast.Module([definition], []), code.co_filename, "exec")
        copy = FunctionType(next(filter(inspect.iscode, module.co_consts)), variables)
    copy.__defaults__ = function.__defaults__
    return numba.njit(copy, error_model="numpy")


def frozen_values(function: Any, callers: tuple = ()) -> list:
    """A copy of what a compiled function has taken from outside, to tell when that has changed."""
    codes, names = [function.__code__], []
    while codes:
        names += (code := codes.pop()).co_names
        codes += filter(inspect.iscode, code.co_consts)

    def copy(value: Any, depth: int = 0) -> Any:
        if inspect.isfunction(value) and value.__globals__ is function.__globals__:
            is_new = value is not function and value not in callers
            return value, frozen_values(value, (*callers, function)) if is_new else None
        if inspect.ismodule(value) and depth < 2:
            inside = vars(value)
            return [copy(inside[name], depth + 1) for name in names if name in inside]
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        if isinstance(value, tuple):
            return list(map(copy, value))
        return repr(value) if np.isscalar(value) else id(value)

    outer, cells = function.__globals__, function.__closure__ or ()
    values = [outer[name] for name in names if name in outer]
    values += [cell.cell_contents for cell in cells] + [function.__defaults__]
    return [function.__code__, *map(copy, values)]


def _with_tuples(function: FunctionType) -> ast.FunctionDef | None:
    """Its definition, if that is at hand and stacks arrays in a way that numba does not."""
    try:
        definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    except (OSError, SyntaxError):
        return None
    if not isinstance(definition, ast.FunctionDef) or definition.name != function.__name__:
        return None
    before = ast.dump(definition)
    _Tuples().visit(definition)
    return None if ast.dump(definition) == before else ast.fix_missing_locations(definition)


class _Tuples(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Attribute(attr=name), [ast.List(items), *_]) if name in _STACKERS:
                node.args[0] = ast.Tuple(items, ast.Load())
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Attribute(ast.Call(ast.Attribute(numpy, "array"), [ast.List(items)], []), "T"):
                return _column_stack(numpy, items)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Subscript(ast.Attribute(numpy, "c_"), ast.Tuple(items)):
                return _column_stack(numpy, items)
        return node


def _column_stack(numpy: ast.expr, items: list[ast.expr]) -> ast.Call:
    function = ast.Attribute(numpy, "column_stack", ast.Load())
    return ast.Call(function, [ast.Tuple(items, ast.Load())], [])
