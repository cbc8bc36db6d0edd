"""specs, check and graph."""

import itertools
import json
import subprocess
import sys

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from mrdsl.language.analyse import analyse
from mrdsl.language.syntax.library import library_names, load_source, text_source
from mrdsl.output.show.drawing import draw


def test_specs_lists_names_first(cli):
    assert [line.split()[0] for line in cli("specs")[1].splitlines()] == library_names()
    status, _, error = cli("specs", "popn")
    assert status == 2 and "'popan'" in error


def test_check_as_json(cli):
    result = json.loads(cli("check", "cjs", "--set", "p ~ sex", "--json")[1])
    assert result["transitions"][0]["matrix"] == [["phi ^ dt", "rest"], ["0", "1"]]
    assert result["observations"] == [["rest", "p"], ["1", "0"]]
    assert result["columns"] == ["sex"]


def test_check_loads_nothing_heavy():
    code = "import sys; from mrdsl.cli.main import main; main(['check', 'popan']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"jax", "pymc", "pandas", "scipy", "matplotlib", "networkx"} & set(loaded)


def test_graph_writes_each_kind(cli, tmp_path):
    assert [cli("graph", "cjs", "-o", tmp_path / f"a.{kind}")[0] for kind in ("png", "svg", "doc")] == [0, 0, 2]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert ">phi ^ dt<" in (tmp_path / "a.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", library_names())
def test_no_labels_overlap_or_leave_the_page(name):
    figure = draw(analyse(load_source(name)))
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [text.get_window_extent(renderer) for text in figure.axes[0].texts]
    assert not any(a.padded(-1).overlaps(b.padded(-1)) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_each_arrow_names_its_own_cell_and_a_hidden_state_is_not_dead():
    text = """model m; states { a, b, dormant, dead ; live = a, b, dormant }; entry first_capture
        parameters { phi : probability ~ state ; p : probability ; psi : simplex(to) ~ state:to }
        transitions survival { live -> dead : 1 - phi }; transitions movement { live -> live : psi }
        observations { a -> A : p ; b -> B : p }"""
    axes = draw(analyse(text_source(text))).axes[0]
    words = [own.get_text() for own in axes.texts]
    assert {"1 - phi[dormant]", "psi[a→dormant]", "psi[b→b]"} <= {*words} and words.count("dead") == 3
    assert sum(patch.get_linestyle() == "--" for patch in axes.patches) == 2  # dormant, in each step
