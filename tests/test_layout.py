"""What import-linter's layers leave unchecked."""

from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import bayesel

PACKAGE = Path(bayesel.__file__).parent


def test_no_files_import_each_other_in_a_circle():
    """grimp sees imports inside functions and under TYPE_CHECKING too."""
    graph = grimp.build_graph("bayesel", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("bayesel._math.backend") < order.index("bayesel._model")


def test_each_folder_is_small_and_says_what_it_is_for():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert len(list(folder.glob("*.py"))) <= 14, folder
        assert (folder / "__init__.py").read_text().startswith('"""'), folder
