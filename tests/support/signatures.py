"""The public interface as lines of text. A release adds its new lines to `tests/released_signatures.txt`."""

import ast
import inspect
import re
from pathlib import Path
from pydoc import locate

import pyomo.environ as pyo
from pyomo.core.base.component import Component

import pyomo_covariate as pc

TRANSFORMATIONS = {"sddp": "apply_to", "basestock": "apply_to", "extensive_form": "create_using"}


def signatures():
    reference = (Path(pc.__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    for path in re.findall(r"^::: (\S+)$", reference, re.MULTILINE):
        name, thing = path.rpartition(".")[2], locate(path)
        yield from _of_class(name, thing) if inspect.isclass(thing) else [name + _arguments(thing)]
    for name, method in TRANSFORMATIONS.items():
        transformation = pyo.TransformationFactory(f"covariate.{name}")
        yield f"covariate.{name}.{method}{_arguments(getattr(transformation, method))}"
        for option, default in transformation.CONFIG.items():
            yield f"covariate.{name} has the option {option}={default!r}"


def _is_ours(thing):
    return str(getattr(thing, "__module__", None)).startswith("pyomo_covariate")


def _of_class(name, cls):
    is_built_by_users = name in pc.__all__ and name != "Policy"
    yield name + (_arguments(cls.__init__) if is_built_by_users and _is_ours(cls.__init__) else "")
    if issubclass(cls, Exception):
        yield from (f"{name} is caught as {base.__name__}" for base in cls.__mro__[1:-2])
    if issubclass(cls, Component):  # whose members are Pyomo's business
        return
    own = [base for base in cls.__mro__ if _is_ours(base)]
    members = {key for base in own for key in [*vars(base), *inspect.get_annotations(base)]}
    members |= set(
        re.findall(r"^    (\w+): ", inspect.getdoc(cls).partition("Attributes:")[2].split("\n\n")[0], re.MULTILINE)
    )
    for member in sorted(key for key in members if not key.startswith("_")):
        found = getattr(cls, member, None)
        if not (inspect.isfunction(found) or inspect.ismethod(found)):
            yield f"{name}.{member}"
        elif _is_ours(found):
            yield f"{name}.{member}{_arguments(found)}"


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters if each.name != "self"]))


def broken(released, current):
    """The released lines that `current` does not honour. It may add names, and optional keyword-only arguments."""
    today = {name: rest for name, *rest in map(_parts, current)}

    def is_honoured(line):
        name, positional, keywords = _parts(line)
        if name not in today or positional is None:
            return name in today
        now_positional, now_keywords = today[name]
        added = now_keywords - keywords
        return now_positional == positional and keywords <= now_keywords and all(default for _, default in added)

    return [line for line in released if not is_honoured(line)]


def _parts(line):
    """The name, the other arguments as text, and the keyword-only ones with their defaults."""
    name = re.match(r"[\w.]+(?=\()|.*", line)[0]
    if name == line:
        return name, None, set()
    arguments = ast.parse(f"def f{line.removeprefix(name)}: ...").body[0].args
    pairs = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    keywords = {(each.arg, default and ast.unparse(default)) for each, default in pairs}
    arguments.kwonlyargs, arguments.kw_defaults = [], []
    return name, ast.unparse(arguments), keywords


if __name__ == "__main__":
    print(*signatures(), sep="\n")
