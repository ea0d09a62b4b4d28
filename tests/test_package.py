"""The package as a whole: its layers, its public names, and what importing it does."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import jaxsamplers as js
from jaxsamplers.auto.run.methods import RECIPES
from jaxsamplers.cli import arguments
from tests.processes import ROOT, output, python

SURFACE = Path(__file__).with_name("public_api.txt")


def rows():
    """Each folder's row in the table of the architecture page."""
    table = re.findall(r"^\| (\d+) \|(.*?)\|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.MULTILINE)
    return {folder: int(row) for row, folders in table for folder in re.findall(r"`(\w+)/`", folders)}


def test_a_folder_imports_only_from_the_rows_below_it():
    row = rows()
    for path in ROOT.glob("jaxsamplers/*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxsamplers"):
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                for folder in set(names) & set(row) - {own}:
                    assert row[folder] < row[own], f"{path} imports {folder}"


def test_no_modules_import_one_another_in_a_circle():
    """Imports inside functions, and those for type checking, count too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("jaxsamplers/*/**/*.py")
    }
    graph = {}
    for module, path in paths.items():
        imports = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        named = {
            name for node in imports for alias in node.names for name in (node.module, f"{node.module}.{alias.name}")
        }
        graph[module] = named & set(paths)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def public():
    for name in js.__all__:
        value = getattr(js, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)
        else:
            yield name, value


def members(kind):
    """The public fields and methods of one of our classes."""
    fields = {name for parent in kind.__mro__ for name in getattr(parent, "__annotations__", ())}
    inherited = dir(tuple) + dir(Exception)
    return sorted(name for name in fields | set(dir(kind)) if not name.startswith("_") and name not in inherited)


def describe(name, value):
    """A function with the order, kinds and defaults of its arguments, or a class with its members."""
    if inspect.isclass(value) and value is not js.FeynmanKac:
        methods = {member: getattr(value, member, None) for member in members(value)}
        return f"{name}: {' '.join(describe(*entry) for entry in methods.items())}".removesuffix(": ")
    if not (inspect.isfunction(value) or value is js.FeynmanKac):
        return name
    parameters = [part.replace(annotation=part.empty) for part in inspect.signature(value).parameters.values()]
    return f"{name}{inspect.Signature(parameters)}"


def surface():
    flags = sorted(set(re.findall(r'"(--[a-z0-9-]+)"', inspect.getsource(arguments))))
    return [*(describe(*entry) for entry in public()), *flags, *(f"method={name!r}" for name in RECIPES)]


def test_the_public_surface_is_the_one_on_record():
    """A line may be added to the record, or gain an optional argument or a member. Any other change is a break."""
    assert surface() == SURFACE.read_text("utf-8").splitlines()


def test_every_public_name_is_documented():
    pages = " ".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    for name, value in public():
        assert inspect.getdoc(value), name
        assert re.search(rf"[`.]{name.rpartition('.')[2]}[`(]", pages), name


def test_importing_changes_no_setting_and_loads_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxsamplers as js;"
        "[getattr(js, name) for name in js.__all__];"
        "print(before == {name: jax.config.values[name] for name in before},"
        "{'xarray', 'matplotlib', 'numpyro', 'pymc', 'blackjax'} & set(sys.modules))"
    )
    with python("-c", code) as process:
        assert output(process).strip() == "True set()"
