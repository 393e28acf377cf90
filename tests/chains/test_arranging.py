"""Data reach the stage and the entry that they are named for."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.modeling.naming import in_model_order
from tests.chains.reading import read_paths

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")

WATER_YEAR = [10, 11, 12, *range(1, 10)]
MONTHS = list(pd.date_range("2024-01-01", periods=12, freq="MS").strftime("%b"))
DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
REGIONS = ["north", "south"]


def toll(stages, index=None):
    """Its cost tells where each value went: stage `t` pays `t + 1` times, and each entry 100 times the last."""

    def rule(b, *name):
        b.tank = pc.State(initial=0, bounds=(0, 1))
        b.flow = pc.Uncertain(*([] if index is None else [index]), default=0)
        b.keep = pyo.Constraint(expr=b.tank.outgoing == b.tank.incoming)
        flow = b.flow if index is None else sum(100**i * b.flow[entry] for i, entry in enumerate(index))
        b.cost = pyo.Objective(expr=b.tank.outgoing + (1 + list(stages).index(b.index())) * flow)

    model = pyo.ConcreteModel()
    model.stage = pc.Stage(stages, rule=rule)
    return model


def train(model, X, Y, weights=None, **options):
    tree = pc.CovariateScenarioTree(weights or pc.SAAWeights(), **options).fit(X, Y)
    return pyo.TransformationFactory("covariate.sddp").apply_to(model, tree=tree)


def by_region(columns):
    table = pd.DataFrame({"p": np.repeat(range(6), 2), "t": [0, 1] * 6, "north": 1.0, "south": 2.0})
    table = table.assign(**{"Flow_North": 1.0, "Flow_South": 2.0, "from north": 1.0, "from south": 2.0, "east": 3.0})
    return pc.read_paths(table, path="p", stage="t", covariates="p", uncertain={"flow": columns}, first_stage=False)


def by_stage(labels, **options):
    """The flow is each stage's position in time."""
    table = pd.DataFrame([{"p": p, "t": label, "flow": t} for p in range(3) for t, label in enumerate(labels)])
    options = {"covariates": "flow", "first_stage": False} | options
    return pc.read_paths(table, path="p", stage="t", uncertain="flow", order=list(labels), **options)


@pytest.mark.parametrize(
    "columns", [REGIONS, ["south", "north"], ["Flow_South", "Flow_North"], {"South": "from south", "North": "north"}]
)
def test_columns_fill_the_entries_that_they_name(columns):
    model, (X, Y) = toll(range(2), REGIONS), by_region(columns)
    assert train(model, X, Y).bound == pytest.approx(402)
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit(X, Y)
    whole = pyo.TransformationFactory("covariate.extensive_form").create_using(model, tree=tree)
    pyo.SolverFactory("appsi_highs").solve(whole)
    assert pyo.value(next(whole.component_data_objects(pyo.Objective, active=True))) == pytest.approx(402)
    np.testing.assert_array_equal(tree.outcomes(0)["flow"], Y["flow"][:, 0])  # the user's tree is as it was
    table = pc.cross_validate(model, X, Y, {"SAA": pc.SAAWeights()}, cv=2, point_forecast=True, perfect_foresight=True)
    np.testing.assert_allclose(table["mean"], 402)


def test_columns_that_half_fit_are_refused_or_told():
    model = toll(range(2), REGIONS)
    with pytest.raises(pc.DataError, match=r"columns \['south', 'east'\], but the index .* \['north', 'south'\]"):
        train(model, *by_region(["south", "east"]))
    with pytest.warns(pc.CovariateWarning, match="taken by position"):
        assert train(model, *by_region(["from south", "from north"])).bound == pytest.approx(204)
    assert train(model, *by_region(["north", "east"])).bound == pytest.approx(602)


def test_the_keys_of_a_dict_must_be_the_entries():
    with pytest.raises(pc.DataError, match=r"columns \['S', 'N'\], but the index .* \['north', 'south'\]"):
        train(toll(range(2), REGIONS), *by_region({"S": "south", "N": "north"}))


def test_frames_in_a_known_chain_go_by_their_columns():
    frame, model = pd.DataFrame({"south": [2.0], "north": [1.0]}), toll(range(2), REGIONS)
    for outcomes, noise in [([{"flow": frame}], None), ([{}], [({"flow": frame}, [1.0])])]:
        tree = pc.CovariateScenarioTree.from_transitions(outcomes, [[[1]]], noise=noise)
        assert pyo.TransformationFactory("covariate.sddp").apply_to(model, tree=tree).bound == pytest.approx(402)
        assert tree.outcomes(0)["flow"].tolist() == [[2, 1]]


def test_a_repeating_policy_matches_columns_and_days(tmp_path):
    frame = pd.DataFrame({"south": 2.0, "north": 1.0}, index=pd.date_range("2024-01-03", periods=15))
    model, (X, Y) = toll(DAYS, REGIONS), pc.read_series(frame, uncertain={"flow": list(frame)})
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(X, Y, period=7)
    pyo.TransformationFactory("covariate.sddp").apply_to(model, tree=tree, discount=0.5).save(tmp_path / "toll.policy")
    policy = pc.Policy.load(tmp_path / "toll.policy", model)
    for data in [(X, Y), (None, Y), (None, {"flow": frame[REGIONS]})]:
        np.testing.assert_allclose(policy.run(*data).costs, 201 * (frame.index.day_of_week + 1))


def test_entries_that_are_pairs_or_numbers():
    for index in [[("a", 1), ("b", 1)], [7, 3]]:
        columns = {index[1]: "south", index[0]: "north"}
        assert train(toll(range(2), index), *by_region(columns)).bound == pytest.approx(402)


def test_stages_that_order_an_index_differently_are_refused():
    model = toll(range(2), REGIONS)
    model.stage[0].del_component("flow")
    model.stage[0].flow = pc.Uncertain(REGIONS[::-1], default=0)
    with pytest.raises(pc.DataError, match="one order in all stages"):
        in_model_order(model, PathSet.read(*by_region(REGIONS)), {})


@pytest.mark.parametrize("copy", ["same", "pickled", "loaded"])
def test_new_columns_are_matched_with_those_of_training_and_of_the_model(copy, tmp_path):
    model = toll(range(2), REGIONS)
    for trained_on, used in [(["south", "north"], REGIONS), (["from north", "east"], ["east", "from north"])]:
        policy = train(model, *by_region(trained_on))
        policy.save(tmp_path / "toll.policy")
        if copy != "same":
            loaded = pc.Policy.load(tmp_path / "toll.policy", model)
            policy = loaded if copy == "loaded" else pickle.loads(pickle.dumps(policy))
        for columns in [trained_on, used]:
            X, Y = by_region(columns)
            assert policy.simulate(X, Y).mean == pytest.approx(policy.bound)
            row = Y["flow"][0, 0]
            for y in [row, pd.Series(row, columns), dict(zip(columns, row, strict=True))]:
                assert policy.decide(1, y={"flow": y}, state={"tank": 0}).cost == pytest.approx(policy.bound)


def test_labels_count_in_use_even_if_training_had_none():
    tree = pc.CovariateScenarioTree.from_transitions([{"flow": [[1, 2]]}], [[[1]]])
    policy = pyo.TransformationFactory("covariate.sddp").apply_to(toll(range(2), REGIONS), tree=tree)
    assert policy.simulate(None, by_region(["south", "north"])[1]).mean == pytest.approx(402)


def test_bare_numbers_after_a_reordered_training_are_told():
    policy = train(toll(range(2), REGIONS), *by_region(["south", "north"]))
    with pytest.warns(pc.CovariateWarning, match="no labels, so it is taken to be in the model's order"):
        assert policy.simulate(None, {"flow": [[[1, 2]]]}).mean == pytest.approx(402)
    with pytest.warns(pc.CovariateWarning, match="no labels"):
        assert policy.decide(1, y={"flow": [1, 2]}, state={"tank": 0}).cost == pytest.approx(402)


def test_own_forecasts_move_with_their_columns():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 2, (40, 2)), columns=["n", "s"])
    table[REGIONS] = table.shift(fill_value=0)
    X, Y = pc.cut_paths(table, stages=2, covariates=["n", "s"], uncertain={"flow": REGIONS[::-1]}, first_stage=False)
    policy = train(toll(range(2), REGIONS), X, Y, forecast={"flow": ["s", "n"]})
    assert policy.bound_at({"n": 1.25, "s": 1.5}) == pytest.approx(2 * 151.25)
    tree = pc.CovariateScenarioTree(pc.SAAWeights(), forecast={"flow": ["s", "n"]})
    moved = in_model_order(toll(range(2), REGIONS), PathSet.read(X, Y), {"own": tree})[1]["own"]
    assert (moved._forecast, tree._forecast) == ({"flow": ["n", "s"]}, {"flow": ["s", "n"]})


def test_a_series_is_matched_by_its_columns():
    frame = pd.DataFrame({"south": [2.0] * 4, "north": 1.0})
    for Y in [{"flow": frame}, pc.read_series(frame, uncertain={"flow": list(frame)})[1]]:
        arranged = in_model_order(toll([0], REGIONS), Series.read(None, Y, 1), {})[0]
        assert arranged.outcomes["flow"].tolist() == [[1, 2]] * 4
        assert arranged.aligned(arranged.labels.names).outcomes["flow"].tolist() == [[1, 2]] * 4


@pytest.mark.parametrize(
    ("labels", "stages"),
    [
        (WATER_YEAR, WATER_YEAR),
        (WATER_YEAR, MONTHS[9:] + MONTHS[:9]),
        (WATER_YEAR, range(12)),
        (range(12), WATER_YEAR),
        (range(1, 13), MONTHS),
        (range(1, 4), range(3)),
        (range(3), range(1, 4)),
        (range(3), DAYS[2:5]),
        (["t1", "t2", "t3"], ["t0", "t1", "t2"]),
        (["JANUARY", "FEBRUARY"], MONTHS[:2]),
        (MONTHS[9:] + MONTHS[:9], range(1, 13)),
        (["23:00", "00:00", "01:00"], [23, 0, 1]),
        (["09:00", "10:00", "11:00"], [8, 9, 10]),
        (DAYS[:3], ["start", *DAYS[1:3]]),
        (["wet", "dry"], ["buy", "sell"]),
    ],
)
def test_labels_that_agree_or_say_nothing_go_by_position(labels, stages):
    X, Y = by_stage(labels)
    arranged = in_model_order(toll(stages), PathSet.read(X, Y), {})[0]
    np.testing.assert_array_equal(np.stack(arranged.covariates, axis=1), X)
    np.testing.assert_array_equal(np.hstack([stage["flow"] for stage in arranged.outcomes]), Y["flow"])


@pytest.mark.parametrize(
    ("labels", "stages"),
    [
        (range(1, 13), WATER_YEAR),
        (MONTHS, WATER_YEAR),
        (MONTHS, MONTHS[9:] + MONTHS[:9]),
        (WATER_YEAR, MONTHS),
        (DAYS[:5], DAYS[1:6]),
        (DAYS[1:6], DAYS[:5]),
        (MONTHS[:3], MONTHS[9:]),
        (["00:00", "01:00", "23:00"], [23, 0, 1]),
        (["Q1", "Q2", "Q3", "Q4"], ["Q4", "Q1", "Q2", "Q3"]),
        (["dry", "wet"], ["wet", "dry"]),
    ],
)
def test_labels_that_contradict_the_stages_are_refused(labels, stages):
    with pytest.raises(pc.DataError, match=r"has the stages .* but the model takes it for .* order="):
        train(toll(stages), *by_stage(labels))


@pytest.mark.parametrize(("labels", "stages"), [(range(1, 13), MONTHS[9:] + MONTHS[:9]), (WATER_YEAR, range(1, 13))])
def test_numbers_that_may_be_months_or_positions_are_told(labels, stages):
    with pytest.warns(pc.CovariateWarning, match="taken by position"):
        assert train(toll(stages), *by_stage(labels)).bound == pytest.approx(sum(t * (t + 1) for t in range(12)))


def test_weeks_that_start_on_another_day_than_in_training_are_refused():
    table = pd.DataFrame({"flow": 1.0}, index=pd.date_range("2024-01-01", periods=30))
    options = {"stages": 7, "covariates": "flow", "uncertain": "flow", "first_stage": False}
    policy = train(toll(range(7)), *pc.cut_paths(table, **options))
    assert policy.simulate(*pc.cut_paths(table[7:], **options)).mean == pytest.approx(27)
    with pytest.raises(pc.DataError, match=r"\['Wed', .* in training it had \['Mon', "):
        policy.simulate(*pc.cut_paths(table[2:], **options))


@pytest.mark.parametrize("seed", range(4))
def test_wide_frames_give_the_same_policy_in_any_order(seed, tmp_path):
    rng, stages = np.random.default_rng(seed), [DAYS[:5], ["e", "d", "c", "b", "a"], range(1, 6), WATER_YEAR[:5]][seed]
    x, y = rng.random((2, 12, 4))
    X, flow = pd.DataFrame(x, columns=stages[:-1]), pd.DataFrame(y, columns=stages[1:])

    def shuffled():
        return X.iloc[:, rng.permutation(4)], {"flow": flow.iloc[:, rng.permutation(4)]}

    plain = train(toll(stages), x, {"flow": y}, pc.KNNWeights(k=3))
    policy = train(toll(stages), *shuffled(), pc.KNNWeights(k=3))
    assert policy.bound == pytest.approx(plain.bound)
    policy.save(tmp_path / "toll.policy")
    for each in [plain, policy, pc.Policy.load(tmp_path / "toll.policy", toll(stages))]:
        np.testing.assert_allclose(each.simulate(*shuffled()).costs, y @ [2, 3, 4, 5])


def test_a_wide_frame_of_covariates_is_matched_with_training():
    X = pd.DataFrame(np.random.default_rng(0).random((9, 2)), columns=["early", "late"])
    chain = train(toll(range(3)), X, {"flow": np.ones((9, 2))}, pc.KNNWeights(k=2))._problem.chain
    read = read_paths(chain, X[["late", "early"]], {"flow": np.ones((9, 2))})[0]
    np.testing.assert_array_equal(np.hstack(read), X)


def test_wide_frames_named_a_stage_off():
    model, frame = toll(DAYS[:3]), pd.DataFrame([[1.0, 10.0]] * 3, columns=DAYS[1:3])
    assert train(model, frame, {"flow": frame}).bound == pytest.approx(32)  # X is named by what it forecasts
    with pytest.warns(pc.CovariateWarning, match=r"takes it for \['Tue', 'Wed'\]; it is taken by position"):
        assert train(model, None, {"flow": frame.set_axis(DAYS[:2], axis="columns")}).bound == pytest.approx(32)
    with pytest.raises(pc.DataError, match=r"X has the stages \['Wed', 'Tue'\], but Y\['flow'\] has"):
        train(toll(range(3)), frame.iloc[:, ::-1], {"flow": frame})


def test_later_changes_to_a_frame_do_not_reach_the_tree():
    frame = pd.DataFrame([[10.0, 1.0]], columns=["Wed", "Tue"])
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit(None, {"flow": frame})
    frame.iloc[0, 0] = 0.0
    for _ in range(2):
        policy = pyo.TransformationFactory("covariate.sddp").apply_to(toll(DAYS[:3]), tree=tree)
        assert policy.bound == pytest.approx(32)


def test_frames_whose_rows_come_in_different_orders_are_told():
    frame = pd.DataFrame([[1.0], [2.0]], index=[2023, 2024])
    with pytest.warns(pc.CovariateWarning, match=r"X has the rows \['2024', '2023'\] .* paired by position"):
        train(toll(range(2)), frame[::-1], {"flow": frame})


def test_a_tree_knows_the_labels_of_its_training_data():
    X, Y = by_stage(DAYS[:3])
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit(X[1:], {"flow": Y["flow"][1:]})
    policy = pyo.TransformationFactory("covariate.sddp").apply_to(toll(range(3)), tree=tree)
    assert policy._problem.chain.labels.stages == {"X": DAYS[:2], "Y['flow']": DAYS[1:3]}
    assert (tree._stage_names, tree._path_labels.tolist()) == (DAYS[:3], [1, 2])
    assert tree.outcomes("tuesday")["flow"].tolist() == tree.outcomes(1)["flow"].tolist() == [2, 2]
    with pytest.raises(pc.DataError, match=r"'Fri'; .* one of \['Mon', 'Tue', 'Wed'\]"):
        tree.weights("Fri")
    assert tree.fit(None, Y)._stage_names == [0, "Tue", "Wed"]
    assert tree.fit(*by_stage([10, 11, 12], first_stage=True))._stage_names == [10, 11, 12]
    assert tree.fit(None, {"flow": [[1, 2]]})._stage_names is None


def test_weeks_of_shifts_are_labelled_by_day_and_time():
    table = pd.DataFrame({"flow": 1.0}, index=pd.date_range("2024-01-01", periods=60, freq="12h"))
    model = toll([(day, hour) for day in DAYS for hour in (0, 12)])
    X, Y = pc.cut_paths(table, stages=14, uncertain="flow", first_stage=False)
    assert not in_model_order(model, PathSet.read(X, Y), {})[0].labels.names.moved
    with pytest.raises(pc.DataError, match=r"has the stages \['Tue 12:00', 'Wed 00:00'"):
        in_model_order(
            model, PathSet.read(*pc.cut_paths(table[2:], stages=14, uncertain="flow", first_stage=False)), {}
        )


def test_a_water_year_read_from_calendar_years():
    """Its rows sort from January on, which once gave November the flow of February."""
    table = pd.DataFrame([{"year": year, "month": month, "flow": month} for year in range(3) for month in WATER_YEAR])
    options = {"path": "year", "stage": "month", "uncertain": "flow", "first_stage": False}
    with pytest.raises(pc.DataError, match="order="):
        train(toll(WATER_YEAR), *pc.read_paths(table, **options))
    bound = train(toll(WATER_YEAR), *pc.read_paths(table, order=WATER_YEAR, **options)).bound
    assert bound == pytest.approx(np.arange(2, 13) @ WATER_YEAR[1:])
