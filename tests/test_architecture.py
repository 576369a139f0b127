import ast
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import gpudeconv

PACKAGE = Path(gpudeconv.__file__).parent
LAYERS = [
    "cli", "napari", "pipeline", "io", "diagnostics", "psf", "tasks", "estimation", "execution",
    "optics", "extend", "methods", "regularisers", "operators", "backend",
]  # fmt: skip
SHARED = {
    "_checks",
    "_errors",
    "_findings",
    "_pictures",
    "_version",
}  # below every layer


def trees(layer, root=PACKAGE):
    paths = [*(root / layer).rglob("*.py"), *root.glob(f"{layer}.py")]
    assert paths
    return [(path, ast.parse(path.read_text(encoding="utf-8"))) for path in paths]


def imports(layer, root=PACKAGE):
    for path, tree in trees(layer, root):
        for node in ast.walk(tree):  # lazy ones too, and those for type checkers
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, [*node.module.split("."), alias.name]) for alias in node.names)


def private(name):
    return name.startswith("_") and not name.endswith("__")


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(LAYERS)


def test_no_folder_outside_io_holds_more_than_16_modules():
    counts = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    assert [folder.name for folder, count in counts.items() if count > 16] in ([], ["io"])


def test_imports_point_down():
    for depth, layer in enumerate(LAYERS):
        for path, name in imports(layer):
            if name[0] == "gpudeconv":
                assert name[1] in {*LAYERS[depth:], *SHARED}, (path, name)


def test_no_modules_import_each_other_in_a_circle():
    graph = {}
    for layer in LAYERS:
        for path, name in imports(layer):
            if name[0] == "gpudeconv":
                places = (PACKAGE.joinpath(*name[1:end]) for end in (len(name), -1))
                files = (f for p in places for f in (p.with_suffix(".py"), p / "__init__.py"))
                graph.setdefault(path, set()).add(next(f for f in files if f.exists()))
    assert len(list(TopologicalSorter(graph).static_order())) > 100


def test_no_layer_uses_the_private_names_of_another():
    defined, used = defaultdict(set), []
    for layer in LAYERS:
        for path, name in imports(layer):
            if name[0] == "gpudeconv" and name[1] != layer:
                assert not any(map(private, name[2:])), (path, name)
        for path, tree in trees(layer):
            for node in ast.walk(tree):
                if isinstance(node, ast.FunctionDef):
                    defined[node.name].add(layer)
                elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    defined[node.id].add(layer)
                elif isinstance(node, ast.Attribute) and private(node.attr):
                    if ast.unparse(node.value) == "self" and isinstance(node.ctx, ast.Store):
                        defined[node.attr].add(layer)
                    used.append((path, layer, node.attr))
    assert used
    for path, layer, name in used:  # what no layer defines is a library's, such as _replace
        assert layer in defined[name] or not defined[name], (path, name)


def test_no_two_classes_share_a_name():
    nodes = (node for layer in LAYERS for _, tree in trees(layer) for node in tree.body)
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert counts.most_common(1)[0][1] == 1, counts.most_common(3)


def test_only_the_back_end_names_cupy_or_numba():
    for layer in LAYERS[:-1]:
        for path, name in imports(layer):
            assert name[0] not in ("cupy", "cupyx", "numba", "llvmlite"), path


def test_tests_and_benchmarks_share_only_the_support_package():
    root = Path(__file__).parents[1]
    for path, name in imports("tests", root):
        assert name[0] != "bench", path
    for path, name in (*imports("bench", root), *imports("tests/support", root)):
        assert name[0] != "tests" or name[1] == "support", (path, name)


def test_importing_is_light():
    code = "import sys, gpudeconv; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "gpudeconv.io" in loaded
    assert not {"cupy", "dask", "matplotlib", "numba"} & set(loaded)


def test_a_plain_run_imports_nothing_heavy(tmp_path):
    code = """if True:
        import sys, numpy as np, gpudeconv as gd
        from gpudeconv.cli import main
        np.save("raw.npy", np.random.default_rng(0).poisson(30, (9, 40, 40)))
        np.save("psf.npy", np.pad(np.ones((1, 1, 1)), 2) + 0.0)
        try:
            main("run raw.npy -o out.tif --psf psf.npy --method rl --iterations 1".split())
        finally:
            print(*sys.modules)
    """
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    heavy = {"dask", "distributed", "matplotlib", "scipy.interpolate", "scipy.optimize"}
    heavy |= {"scipy.fft", "scipy.ndimage", "gpudeconv.cli.bench"}
    assert not heavy & set(run.stdout.split())
