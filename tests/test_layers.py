"""The package's folders are layers: each imports only from those below it, and no imports form a circle."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pymc_staq"
MAP = Path(__file__).parents[1] / "docs" / "code.md"
LAYERS = [
    "internals",
    "support",
    "tables",
    "data",
    "formula",
    "terms",
    "jit",
    "kernels",
    "problem",
    "chains",
    "noise",
    "pilot",
    "posterior",
    "storage",
    "model",
    "steps",
    "extending",
    "results.quantiles",
    "results.laws",
    "results.forecasts",
    "results.questions",
    "results.checks",
    "results.plots",
    "results",
    "fitting",
    "sklearn",
    "cli",
]
"""From the bottom up."""
PUBLIC_FACE = "pymc_staq"


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {module_name(path): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


def layer_of(module):
    """The module's height. The names that users import stand just under the interfaces that call them."""
    if module == PUBLIC_FACE:
        return LAYERS.index("fitting") + 0.5
    if module == "pymc_staq.__main__":
        return len(LAYERS)
    for height, layer in enumerate(LAYERS):
        if f"{module}.".startswith(f"pymc_staq.{layer}."):
            return height
    pytest.fail(f"{module} is in no layer; add its folder to LAYERS and to docs/code.md")


def imports_of(module, source):
    """The package's modules that a file imports: at its top, inside a function, or by a name in a string."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import, which this test cannot follow"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                if alias.name != "__version__":
                    found.add(submodule if submodule in SOURCES else node.module)
        elif isinstance(node, ast.Constant) and re.fullmatch(r"pymc_staq\.[\w.]+", str(node.value)):
            found.add(node.value.rstrip("."))
        elif isinstance(node, ast.Call) and re.search(r"import_module|__import__", ast.unparse(node.func)):
            name = ast.unparse(node.args[0]) if node.args else ""
            assert not name.startswith("'."), f"{module} has a relative import, which this test cannot follow"
            if name == "'pymc_staq'" or name.startswith("f'pymc_staq.{"):
                found.add(PUBLIC_FACE)
    return {name for name in found if name in SOURCES and name != module}


def upward_imports(sources):
    return [
        f"{module} imports {imported}"
        for module, source in sources.items()
        for imported in imports_of(module, source)
        if layer_of(imported) > layer_of(module)
    ]


def circle(sources):
    try:
        TopologicalSorter({module: imports_of(module, source) for module, source in sources.items()}).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_no_folder_imports_from_a_layer_above_it():
    assert upward_imports(SOURCES) == []


def test_no_files_import_each_other_in_a_circle():
    assert circle(SOURCES) is None


@pytest.mark.parametrize(
    "line",
    [
        "import pymc_staq.steps",
        "from pymc_staq import steps",
        "from pymc_staq import fit",
        "def f():\n    from pymc_staq.steps.collapsed import Collapsed",
        "import_module('pymc_staq.steps')",
        "importlib.import_module(f'pymc_staq.{name}')",
        "__import__('pymc_staq.steps')",
    ],
)
def test_a_planted_import_from_above_is_caught(line):
    planted = SOURCES | {"pymc_staq.model.declared": line}
    assert len(upward_imports({"pymc_staq.model.declared": line})) == 1
    assert circle(planted)


def test_the_map_of_the_code_lists_the_layers_in_their_order():
    rows = re.findall(r"^\| `([\w/]+?)(?:/|\.py)` \|", MAP.read_text("utf-8"), flags=re.MULTILINE)
    assert [row.replace("/", ".") for row in rows] == LAYERS
