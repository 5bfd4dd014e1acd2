"""Report each public function, class and method whose docstring fails numpydoc's validation.

Usage: check_docstrings.py [PATH ...], from the root of the repository. Given paths, it reports on
those files and folders alone. It reads the source and imports none of it, so it needs no build.

Public is what a public module lists in `__all__`, with the methods that its classes define or
inherit within the package. A property needs a docstring and no Returns. An override with no
docstring has that of the method it overrides. The fields of a named tuple or a dataclass may stand
under Attributes. To waive a check, as for a class that users receive and never construct, end the
line of its `def` or `class` with a comment such as "numpydoc ignore=PR01".
"""

import ast
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

from numpydoc.hooks.validate_docstrings import AstValidator
from numpydoc.validate import validate

PACKAGE = Path("detkit_cy")
CHECKS = {"GL08", "PR01", "PR02", "PR03", "PR04", "PR10", "RT01"}
PROPERTIES = {"property", "cached_property"}


class Definition(NamedTuple):
    path: Path
    node: ast.FunctionDef | ast.ClassDef


@cache
def statements(path):
    """Return the statements of a module, with those under its `if`, `try` and `with`."""

    def flatten(node):
        for child in ast.iter_child_nodes(node):
            yield child
            if isinstance(child, ast.If | ast.Try | ast.With):
                yield from flatten(child)

    return list(flatten(ast.parse(path.read_bytes())))


def find(path, name):
    """Follow `name` through the imports to its definition, or return None outside the package."""
    for node in reversed(statements(path)):  # the last definition counts, as after overloads
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name == name:
            return Definition(path, node)
        if not isinstance(node, ast.ImportFrom):
            continue
        for alias in node.names:
            if (alias.asname or alias.name) == name:
                relative = "." * node.level + (node.module or "")
                stem = Path(*resolve_name(relative, ".".join(path.parent.parts)).split("."))
                source = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
                return find(source, alias.name) if source.exists() else None
    return None


def exported(path):
    for node in statements(path):
        match node:
            case ast.Assign([ast.Name("__all__")], names):
                return ast.literal_eval(names)
            case ast.AnnAssign(ast.Name("__all__"), value=names):
                return ast.literal_eval(names)
    sys.exit(f"{path} is a public module, and has no __all__.")


def last_names(expressions):
    """Return {"dataclass"} for `dataclasses.dataclass(frozen=True)`, and so on."""
    return {ast.unparse(each).split("(")[0].split("[")[0].split(".")[-1] for each in expressions}


def lineage(owner):
    """Yield a class, and then its ancestors within the package."""
    yield owner
    for base in owner.node.bases:
        if parent := find(owner.path, *last_names([base])):
            yield from lineage(parent)


def methods(owner):
    """Return for each name the definitions that a class has or inherits, the nearest first."""
    found = {}
    for path, ancestor in lineage(owner):
        for node in ancestor.body:
            if isinstance(node, ast.FunctionDef) and not (
                last_names(node.decorator_list) & {"overload", "setter", "deleter"}
            ):
                found.setdefault(node.name, []).append(Definition(path, node))
    return found


def fields(owner):
    """Return the public fields of a named tuple or a dataclass."""
    return tuple(
        node.target.id
        for _, ancestor in reversed(list(lineage(owner)))
        if last_names(ancestor.bases + ancestor.decorator_list) & {"NamedTuple", "dataclass"}
        for node in ancestor.body
        if isinstance(node, ast.AnnAssign) and not node.target.id.startswith("_")
        if "ClassVar" not in last_names([node.annotation])
    )


class Validator(AstValidator):
    """Numpydoc's reader of source, which also knows inherited and generated constructors."""

    def __init__(self, obj_name, definition, owner=None):
        path, node = self.definition = definition
        parent = owner.node if owner else ast.Module([], [])
        super().__init__(ast_node=node, filename=path, obj_name=obj_name, ancestry=[parent])

    @property
    def signature_parameters(self):
        if not self.is_class:
            # Hypothesis supplies the first argument of a composite strategy.
            supplied = "composite" in last_names(self.node.decorator_list)
            return super().signature_parameters[supplied:]
        if constructors := methods(self.definition).get("__init__"):
            return Validator(self.name, constructors[0], self.definition).signature_parameters
        return fields(self.definition)

    @property
    def method_returns_something(self):
        """Go by the annotation, which an abstract method has too."""
        if self.node.returns is None:
            return super().method_returns_something
        return not last_names([self.node.returns]) & {"None", "NoReturn"}

    @property
    def doc_all_parameters(self):
        documented = super().doc_all_parameters
        if documented or not self.is_class or not (names := fields(self.definition)):
            return documented
        attributes = self._doc_parameters(["Attributes"])
        return {name: attributes[name] for name in names if name in attributes}


def public_definitions():
    """Yield each public definition, with the class that offers it if it is a method."""
    for path in sorted(PACKAGE.rglob("*.py")):
        if any(part[0] == "_" and part != "__init__.py" for part in path.parts):
            continue
        for name in exported(path):
            item = find(path, name) or sys.exit(f"{path}: no def or class defines {name}.")
            yield item, None
            if isinstance(item.node, ast.ClassDef):
                for key, versions in methods(item).items():
                    if key[0] != "_" or key == "__call__":
                        documented = (each for each in versions if ast.get_docstring(each.node))
                        yield next(documented, versions[0]), item


def violations(within):
    """Yield a line for each failed check in the files and folders `within`."""
    for definition, owner in sorted(dict(public_definitions()).items(), key=position):
        path, node = definition
        if not any(path.resolve().is_relative_to(each.resolve()) for each in within):
            continue
        checks = {"GL08"} if last_names(node.decorator_list) & PROPERTIES else CHECKS
        report = validate(node.name, Validator, definition=definition, owner=owner)
        for code, text in report["errors"]:
            if code in checks:
                yield f"{path}:{node.lineno}: {node.name}: {code} {text}"


def position(entry):
    (path, node), _ = entry
    return path, node.lineno


if __name__ == "__main__":
    sys.exit("\n".join(violations([*map(Path, sys.argv[1:])] or [PACKAGE])) or None)
