import ast
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_covariate as pc

PACKAGE = Path(pc.__file__).parent


def loaded_by(code):
    """The top-level packages that a new process holds after running the code."""
    report = "import json, sys; print(json.dumps([name.partition('.')[0] for name in sys.modules]))"
    done = subprocess.run([sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(json.loads(done.stdout))


def test_importing_the_package_loads_no_slow_library():
    loaded = loaded_by("import pyomo_covariate")
    assert "pyomo" in loaded
    assert not loaded & {"sklearn", "pandas", "scipy", "numba", "networkx", "highspy"}


def test_the_numerical_folders_do_not_load_pyomo_even_through_other_modules():
    modules = [
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for folder in ("sddp", "weights", "cuts")
        for path in (PACKAGE / folder).rglob("[!_]*.py")
    ]
    # A bare package stands in for the real `__init__`, which loads Pyomo to register the transformations.
    loaded = loaded_by(
        "import sys, types\n"
        "package = sys.modules['pyomo_covariate'] = types.ModuleType('pyomo_covariate')\n"
        f"package.__path__ = [{str(PACKAGE)!r}]\n"
        f"import {', '.join(modules)}"
    )
    assert {"numba", "sklearn"} <= loaded
    assert "pyomo" not in loaded


@pytest.mark.parametrize("folder", ["sddp", "weights", "cuts"])
def test_the_numerical_folders_do_not_import_pyomo_inside_a_function(folder):
    nodes = [node for path in (PACKAGE / folder).rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    packages = {name.partition(".")[0] for name in names}
    assert "numpy" in packages
    assert "pyomo" not in packages


def test_every_public_name_resolves():
    assert [getattr(pc, name).__name__ for name in pc.__all__] == pc.__all__


def test_help_shows_the_arguments_of_every_public_class():
    assert list(inspect.signature(pc.CVaR).parameters) == ["tail", "weight"]
    for public in (getattr(pc, name) for name in pc.__all__):
        if isinstance(public, type) and not issubclass(public, Exception):
            kinds = {parameter.kind for parameter in inspect.signature(public).parameters.values()}
            assert kinds != {inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD}, public


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="KnnWeights"):
        _ = pc.KnnWeights


# Each may import only those before it.
ORDER = "errors arrays checks notebook risk native core cuts data weights datasets forecasts chains tree modeling"
ORDER = (
    f"{ORDER} solvers sddp basestock lookahead files panel policy building plugins interchange studies plots".split()
)


def parts_imported_by(path):
    """Also within functions, and for type checking."""
    names = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("pyomo_covariate.")}


def test_imports_run_one_way():
    paths = [path for path in PACKAGE.rglob("*.py") if path not in (PACKAGE / "__init__.py", PACKAGE / "__main__.py")]
    part_of = {path: path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in paths}
    assert set(part_of.values()) == set(ORDER)
    for path, part in part_of.items():
        assert parts_imported_by(path) <= set(ORDER[: ORDER.index(part) + 1]), path


def test_the_architecture_page_lists_the_folders_in_that_order():
    layout = (PACKAGE.parent / "docs" / "architecture.md").read_text().split("## Layout")[1].split("\n## ")[0]
    cells = [line.split("|")[1] for line in layout.splitlines() if line.startswith("| `")]
    assert re.findall(r"`(\w+)", " ".join(cells)) == ORDER
