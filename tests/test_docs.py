import re

import matplotlib
import matplotlib.pyplot as plt
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.pages import ROOT, python_blocks

MANUAL = sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md"))


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
@pytest.mark.parametrize("page", [page for page in ["README.md", *MANUAL] if "```python" in read(page)])
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    blocks, namespace = python_blocks(page), {"__name__": "__main__"}
    assert len(blocks) == read(page).count("```python")
    try:
        for block in blocks:
            exec(compile(block, str(ROOT / page), "exec"), namespace)
    finally:
        plt.close("all")


def test_the_front_page_links_to_every_page_of_the_manual():
    assert set(re.findall(r"\]\((docs/[^)#]+\.md)", read("README.md"))) == set(MANUAL) - {"docs/index.md"}


def test_the_reference_has_every_public_name():
    assert set(re.findall(r"^::: pyomo_covariate\.(\w+)$", read("docs/reference.md"), re.MULTILINE)) == set(pc.__all__)


@pytest.mark.parametrize(
    "name", ["covariate.sddp", "covariate.basestock", "covariate.extensive_form", "covariate.stages"]
)
def test_the_reference_has_every_option(name):
    section = read("docs/reference.md").split(f"### `{name}`\n")[1].split("\n#")[0]
    assert set(re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)) == set(pyo.TransformationFactory(name).CONFIG)
