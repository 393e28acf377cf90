import pickle

import numpy as np
import pytest

import pyomo_covariate as pc
from tests.studies.shop import paths, shop

LABEL = "<b>$5 & $6</b>"


@pytest.fixture(scope="module")
def table():
    return pc.cross_validate(
        shop(), *paths(), {"SAA": pc.SAAWeights(), LABEL: pc.KNNWeights(k=3)}, cv=2, perfect_foresight=True
    )


def test_it_prints_whole_with_percentages(table):
    best = repr(table).splitlines()[2]
    assert best.startswith(LABEL)
    assert best.split()[3:7] == [*(f"{value:.3f}" for value in table.iloc[0, :3]), f"{table['saving'].iloc[0]:.1%}"]
    assert "NaN" not in repr(table)


def test_labels_stay_text_in_a_notebook(table):
    for shown in (table, table.T, table[["mean"]]):
        page = shown._repr_html_()
        assert "&lt;b&gt;$5 &amp; $6&lt;/b&gt;" in page
        assert page.startswith('<div class="tex2jax_ignore mathjax_ignore">')


def test_it_is_still_a_data_frame(table):
    assert "%" not in repr(table.describe().loc[["count"]])
    assert "extra" in repr(table.assign(extra=[1, 2, 3], mean="text"))
    assert "Empty" in repr(table[:0])
    copy = pickle.loads(pickle.dumps(table))
    np.testing.assert_allclose(copy.costs.mean()[table.index], table["mean"])
