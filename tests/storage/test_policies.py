import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyro.contrib import gp

import pyro_causal as pc
from pyro_causal.methods import CoCa, Surrogate
from pyro_causal.search.export import _surface
from pyro_causal.storage import policy_file
from tests.storage.policies import garden
from tests.storage.systems import CONSTANT, SIMPLE, chain, observed_chain, run_simple

FIXTURES = Path(__file__).parent / "fixtures"
SEEN = pd.DataFrame(
    {"Soil": ["clay", "sand", "loam"] * 30, "Growth": np.linspace(-1, 2, 90)}, range(100, 190)
)


@pytest.fixture(scope="module")
def best():
    return garden().recommend()


def reloaded(recommendation, folder):
    recommendation.save(folder / "policy.json")
    return pc.Recommendation.load(folder / "policy.json")


@pytest.mark.filterwarnings("ignore:.*'loam'")
def test_a_saved_policy_acts_alike_on_one_context_and_on_many(best, tmp_path):
    loaded = reloaded(best, tmp_path)
    assert (loaded.scope, loaded.value) == (best.scope, best.value)
    assert loaded.constraints == best.constraints != {}
    actions = loaded.act(SEEN)
    pd.testing.assert_frame_equal(actions, best.act(SEEN), check_exact=True)
    for label in SEEN.index[::10]:
        assert actions.loc[label].to_dict() == best.act(SEEN.loc[label])
    assert list(loaded.act(SEEN[["Soil"]])) == list(loaded.act({"Soil": "clay"})) == ["Feed"]
    assert loaded.act(SEEN[:0]).shape == (0, 3)


def test_the_frozen_numbers_choose_what_the_fitted_models_would(best):
    merits = [rule.merit for rule in best._frozen.rules]
    assert any(merit.penalties for merit in merits)
    assert any(merit.risk for merit in merits)
    assert any(model.guides for model in best._policy.models.values())
    for seen in SEEN[::9].to_dict("records"):
        expected = {}
        for stage in best._policy.stages:
            expected |= best._policy.choose(stage, seen)
        assert best.act(seen) == expected | {"Feed": pytest.approx(expected["Feed"], rel=1e-2)}


@pytest.mark.parametrize("width", [2, 300])
def test_a_trend_is_the_fitted_one_and_grows_no_faster_than_its_context(width, tmp_path):
    study, rng = pc.Study(SIMPLE, seed=0), np.random.default_rng(0)
    for _ in range(8):
        trial, context = study.ask(), rng.normal(size=width)
        study.tell(trial, {"Y": -((trial.act({"C": context})["X"] - context[0]) ** 2)})
    best = study.recommend()
    (model,) = best._policy.models.values()
    inputs = rng.uniform(-1, 2, (20, width + 1))
    assert _surface(model).at(inputs) == pytest.approx(model.gp.mean(inputs), abs=1e-9)
    assert reloaded(best, tmp_path).act({"C": context}) == best.act({"C": context})
    assert (tmp_path / "policy.json").stat().st_size < 200_000


def test_a_policy_too_large_to_load_is_not_written(best, tmp_path, monkeypatch):
    path = Path(shutil.copy(FIXTURES / "policy_1.json", tmp_path))
    monkeypatch.setattr(policy_file, "MOST_BYTES", 1000)
    with pytest.raises(pc.CausalError, match="at most 1,000 can be loaded"):
        best.save(path)
    assert path.read_bytes() == (FIXTURES / "policy_1.json").read_bytes()


@pytest.mark.filterwarnings("ignore:.*'loam'")
def test_a_recommendation_can_be_sent_to_another_process():
    best = garden(12).recommend()
    assert pickle.loads(pickle.dumps(best)).act(SEEN[:3]).equals(best.act(SEEN[:3]))


@pytest.mark.filterwarnings("ignore:.*'loam'")
def test_bad_contexts_are_named(best):
    with pytest.raises(pc.CausalError, match="Row 101: The context 'Growth' is inf"):
        best.act(SEEN.assign(Growth=SEEN["Growth"].where(SEEN.index != 101, np.inf)))
    with pytest.raises(pc.CausalError, match="'Feed' still needs 'Soil'"):
        best.act(pd.DataFrame({"soil": ["clay"]}))


@pytest.mark.parametrize("method", ["auto", "bo"])
@pytest.mark.filterwarnings("ignore:.*outside its domain")
def test_a_constant_policy_is_saved_as_its_levels(method, tmp_path):
    study = pc.Study(CONSTANT, method, 0, observed_chain())
    study.add_trials(
        pd.DataFrame([chain(np.random.default_rng(n)) for n in range(9)]), scope="X, Z"
    )
    best = study.recommend()
    loaded = reloaded(best, tmp_path)
    assert loaded.act() == best.act() != {}
    assert loaded.act(SEEN[:2]).to_dict("records") == [best.act()] * 2


@pytest.mark.parametrize(
    "surrogate", [Surrogate(warp_inputs=True), Surrogate(kernel=gp.kernels.Matern32)]
)
def test_other_built_in_kernels_are_saved(surrogate, tmp_path):
    best = run_simple(pc.Study(SIMPLE, CoCa(surrogate=surrogate), 0), 7).recommend()
    fitted = best._policy.choose(best._policy.stages[0], {"C": 0.4})
    assert reloaded(best, tmp_path).act({"C": 0.4}) == pytest.approx(fitted, abs=1e-3)


def test_a_users_own_kernel_still_acts_but_is_not_saved(tmp_path):
    method = CoCa(surrogate=Surrogate(kernel=gp.kernels.RationalQuadratic))
    best = run_simple(pc.Study(SIMPLE, method, 0), 4).recommend()
    assert best.act(pd.DataFrame({"C": [0.4]})).to_dict("records") == [best.act({"C": 0.4})]
    with pytest.raises(pc.CausalError, match="its kernel is a RationalQuadratic"):
        best.save(tmp_path / "policy.json")
    assert not list(tmp_path.iterdir())


def test_a_policy_replaces_only_a_policy(best, file, tmp_path):
    pc.Study(SIMPLE, seed=5, storage=file)
    (table := tmp_path / "trials.csv").write_text("X,Y\n1,2\n")
    for path in (file, table):
        with pytest.raises(pc.Conflict, match="is not a policy"):
            best.save(path)
    assert (pc.Study.load(file).seed, table.read_text()) == (5, "X,Y\n1,2\n")
    (tmp_path / "policy.json").write_bytes((FIXTURES / "other_kernels_1.json").read_bytes())
    assert reloaded(best, tmp_path).scope == best.scope
    with pytest.raises(pc.StorageError, match="Cannot read"):
        pc.Recommendation.load(tmp_path / "absent.json")


@pytest.mark.parametrize(
    "name",
    ["policy_1.json", "other_kernels_1.json", "policy_2.json", "policy_3.json", "policy_4.json"],
)
def test_a_policy_is_written_as_strict_json_of_the_first_version_that_holds_it(name, tmp_path):
    pc.Recommendation.load(FIXTURES / name).save(tmp_path / name)
    written = json.loads((tmp_path / name).read_text(), parse_constant=pytest.fail)
    assert written == json.loads((FIXTURES / name).read_text())


def test_a_policy_of_version_4():
    best = pc.Recommendation.load(FIXTURES / "policy_4.json")
    assert best.act(pd.DataFrame({"C": [0, 0.25, 0.5, 0.9]}))["X"].tolist() == [0, 0.25, 0.5, 1]
    assert best.remaining.mean == pytest.approx(8.3342e-10, rel=1e-4)


def test_the_other_kernels_and_rules_of_version_1():
    best = pc.Recommendation.load(FIXTURES / "other_kernels_1.json")
    assert best.value == pc.Estimate(1.5, np.inf)
    assert best.act({"V": [0.2, 0.5], "C": 0.2, "E": 0.2}) == pytest.approx(
        {"A": 0.366269, "B": 0.362292, "D": 0.404516, "K": 0.598267}, rel=1e-4
    )
    with pytest.raises(pc.CausalError, match=r"'V' is 0\.2, but earlier it was a list of 2"):
        best.act({"V": 0.2})


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace('"version":1', '"version":99'), "version 99, which is newer"),
        (lambda text: text.replace('"rounds":8', '"rounds":9'), "is damaged"),
        (lambda text: text[:-99], "is damaged"),
        (lambda text: "[]", "not a saved policy"),
    ],
)
def test_a_newer_or_damaged_policy_is_refused(edit, message, tmp_path):
    (tmp_path / "policy.json").write_text(edit((FIXTURES / "policy_1.json").read_text()))
    with pytest.raises(pc.StorageError, match=message):
        pc.Recommendation.load(tmp_path / "policy.json")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_policy_gives_its_actions_for_ever_and_without_torch(version):
    paths = FIXTURES / f"policy_{version}.json", FIXTURES / f"policy_{version}_actions.csv"
    assert json.loads(paths[0].read_text())["version"] == version
    expected = pd.read_csv(paths[1])
    code = (
        "import sys, pandas, pyro_causal as pc; best = pc.Recommendation.load(sys.argv[1]); "
        "print(best.act(pandas.read_csv(sys.argv[2])).to_json(orient='records')); "
        "assert 'torch' not in sys.modules"
    )
    output = subprocess.check_output([sys.executable, "-c", code, *paths], cwd=FIXTURES.parents[2])
    actions = pd.DataFrame(json.loads(output))
    pd.testing.assert_frame_equal(actions, expected[["Feed", "Cuts", "Seed"]], rtol=1e-4)
    assert str(pc.Recommendation.load(paths[0]).scope) == "<Cuts, Seed | Growth> <Feed | Soil>"
