"""Estimates for the whole pool: against the truth, against statsmodels, and through the command."""

import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.metrics import roc_auc_score
from statsmodels.stats.proportion import proportion_confint

import lets_torch as lets
from lets_torch.inference.survey import Survey, band_weights, draw_bands
from tests.references import most_rejections
from tests.study.test_study import finish

pytestmark = pytest.mark.filterwarnings("ignore::lets_torch.notes.DiagnosticWarning")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(400, 3)), columns=list("abc"))
LATENT = 1.2 * TABLE["a"].to_numpy() - 1 + RNG.logistic(size=400)
LABELS = np.where(LATENT > 0, "yes", "no")
DESIGN = lets.Adaptive(40, rounds=1, permutations=99)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def holds(estimate, truth):
    return estimate.interval[0] <= truth <= estimate.interval[1]


@pytest.mark.parametrize("design", [DESIGN, lets.Sequential(40, batch=20), lets.ThreeStage(40, permutations=99)])
def test_the_verdict_stays_and_a_study_agrees_with_the_function(design, tmp_path):
    plain = lets.label_efficient_test(TABLE, LABELS.take, design)
    result = lets.label_efficient_test(TABLE, LABELS.take, design, estimate=100)
    assert result == plain and plain.population is None and np.array_equal(result.scores, plain.scores)

    study = lets.Study.create(tmp_path / "later", TABLE, design)
    with pytest.raises(ValueError, match="after the verdict"):
        study.estimate(100)
    finish(study, LABELS)
    assert not study.estimate(100).done and study.result() == plain and study.result().population is None
    planned = lets.Study.create(tmp_path / "planned", TABLE, design, estimate=100)
    for found in (finish(study, LABELS), finish(planned, LABELS), pickle.loads(pickle.dumps(result))):
        assert found == plain and found.population.prevalence == result.population.prevalence
        assert found.population.sample.equals(result.population.sample)
    sample = result.population.sample
    assert sample["weight"].sum() == pytest.approx(400) and sample["id"].is_unique
    assert sample["label"].tolist() == LABELS[sample["id"]].tolist() and sample["band"].max() == 100
    with pytest.raises(ValueError, match="last batch already"):
        study.estimate(10)


def test_a_census_gives_the_textbook_values_by_subject_and_stratum():
    visits = np.repeat(np.arange(400), 1 + (LABELS == "yes"))
    table = TABLE.iloc[visits].reset_index(drop=True) + RNG.normal(0, 0.1, (len(visits), 3))
    sites = np.where(np.arange(400) % 4, "North", "South")
    table = table.assign(patient=visits, site=sites[visits])
    options = {"subjects": "patient", "strata": "site", "hint": "c", "estimate": 360}
    result = lets.label_efficient_test(table, LABELS[visits].take, DESIGN, **options)
    whole = result.population
    assert (whole.size, whole.unit, whole.label, list(whole.strata)) == (400, "subject", "yes", ["South", "North"])

    means = table.groupby("patient")[list("abc")].mean()
    scores = pd.Series(result.scores).groupby(visits).first()
    is_unseen = ~np.isin(np.arange(400), visits[result.queried])
    for found, members in [(whole, sites != ""), (whole.strata["South"], sites == "South")]:
        is_yes = LABELS[members] == "yes"
        assert found.prevalence.interval == pytest.approx((is_yes.mean(), is_yes.mean()))
        for name, row in pd.concat([found.columns, found.hints]).iterrows():
            column = means[name].to_numpy()[members]
            assert row["difference"] * row["sd"] == pytest.approx(column[is_yes].mean() - column[~is_yes].mean())
            assert row["auc_low"] == row["auc"] == pytest.approx(roc_auc_score(is_yes, column))
        unseen = members & is_unseen
        assert found.score.estimate == pytest.approx(roc_auc_score(LABELS[unseen] == "yes", scores[unseen]))


def test_a_census_of_measurements_gives_pearson_and_spearman():
    values = np.exp(LATENT).round(1)
    design = lets.Adaptive(40, rounds=1, permutations=99, outcome="numeric")
    found = lets.label_efficient_test(TABLE, values.take, design, estimate=360).population
    assert found.prevalence is None and found.mean.estimate == pytest.approx(values.mean())
    assert found.columns.loc["a", "correlation"] == pytest.approx(stats.pearsonr(TABLE["a"], values).statistic)
    assert found.columns.loc["a", "rank_correlation"] == pytest.approx(stats.spearmanr(TABLE["a"], values).statistic)
    (caution,) = lets.label_efficient_test(TABLE, values.take, design, estimate=100).population.cautions
    assert "long tail" in caution


@pytest.mark.parametrize("slope", [0, 1.5])
def test_intervals_hold_though_the_known_labels_were_picked_for_themselves(slope):
    rng = np.random.default_rng(1)
    columns = np.column_stack([rng.normal(size=1500), rng.random(1500) < 0.05])
    latent = slope * columns[:, 0] - 1 + rng.logistic(size=1500)
    labels = (latent > 0).astype(float)
    is_known = latent > np.quantile(latent, 0.95)
    order = np.flatnonzero(~is_known)[columns[~is_known, 0].argsort()]
    truths = [
        labels.mean(),
        latent.mean(),
        *((columns[latent > 0].mean(0) - columns[latent <= 0].mean(0)) / columns.std(0)),
        *(roc_auc_score(labels, column) for column in columns.T),
        *(stats.pearsonr(latent, column).statistic for column in columns.T),
    ]
    draws = []
    for _ in range(200):
        places, sizes = draw_bands(np.ones(len(order), bool), 150, rng)
        classes = Survey(labels, is_known, order[places], sizes)
        measured = Survey(latent, is_known, order[places], sizes)
        by_column = [classes.differences(columns), classes.aucs(columns), measured.correlations(columns)]
        draws.append(np.column_stack([classes.prevalence(), measured.mean(), *map(np.array, by_column)]))
    values, lows, highs = np.transpose(draws, (1, 0, 2))
    assert (((truths < lows) | (truths > highs)).sum(0) <= most_rejections(200)).all()
    # An interval could also hold by being far too wide.
    assert ((highs - lows).mean(0) < 1.6 * 2 * 1.96 * values.std(0)).all()


def test_labels_that_all_agree_get_wilsons_interval():
    survey = Survey(np.zeros(10**5), np.zeros(10**5, bool), np.arange(50), np.ones(50))
    assert survey.prevalence()[1:] == pytest.approx(proportion_confint(0, 50, method="wilson"), rel=1e-3)


@given(st.lists(st.booleans(), min_size=1, max_size=40).filter(any), st.data())
def test_bands_share_out_every_unit(can_be_drawn, data):
    can_be_drawn = np.array(can_be_drawn)
    count = data.draw(st.integers(1, int(can_be_drawn.sum())))
    places, sizes = draw_bands(can_be_drawn, count, np.random.default_rng(0))
    assert can_be_drawn[places].all() and sizes.sum() == len(can_be_drawn)
    assert np.searchsorted(sizes.cumsum(), places, "right").tolist() == list(range(count))
    has_label = np.array(data.draw(st.lists(st.booleans(), min_size=count, max_size=count).filter(any)))
    assert band_weights(sizes, has_label).sum() == len(can_be_drawn)


def test_the_weights_give_statsmodels_the_pools_odds_ratio():
    rng = np.random.default_rng(2)
    features = rng.normal(size=(3000, 2))
    labels = (rng.random(3000) < special.expit(features @ [0.8, 0.4] - 1)).astype(int)
    predictors = sm.add_constant(features)
    truth = sm.Logit(labels, predictors).fit(disp=False).params
    design = lets.Adaptive(600, rounds=1, permutations=99, classifier="logistic")
    found = lets.label_efficient_test(features, labels.take, design, estimate=600).population
    sample = found.sample

    model = sm.GLM(sample["label"], predictors[sample["row"]], sm.families.Binomial(), var_weights=sample["weight"])
    low, high = model.fit(cov_type="HC0").conf_int(0.01).to_numpy().T
    assert (low < truth).all() and (truth < high).all()
    share = sm.WLS(sample["label"], np.ones(len(sample)), sample["weight"]).fit()
    assert found.prevalence.estimate == pytest.approx(share.params.iloc[0])

    # Neighbouring bands, taken as pairs of one stratum, are the survey textbooks' estimate of the same variance.
    new = sample[sample["band"] > 0]
    pairs = sm.add_constant(pd.get_dummies((new["band"] - 1) // 2, drop_first=True, dtype=float))
    within_pairs = sm.OLS(new["label"], pairs).fit().scale
    error = np.sqrt(within_pairs * (new["weight"] * (new["weight"] - 1)).sum()) / 3000
    assert np.ptp(found.prevalence.interval) == pytest.approx(2 * 1.96 * error, rel=0.1)


def test_rare_labels_and_failed_samples_follow_their_rules(tmp_path):
    rare = np.where(np.quantile(LATENT, 0.99) < LATENT, "yes", "no")
    found = lets.label_efficient_test(TABLE, rare.take, DESIGN, estimate=100).population
    assert holds(found.prevalence, 0.01) and found.columns[["difference", "auc"]].isna().all(axis=None)
    assert np.isnan(found.score.estimate) and "withheld" in found.cautions[0]

    study = lets.Study.create(tmp_path, TABLE, DESIGN)
    finish(study, LABELS)
    ids = study.estimate(90).ask()
    study.tell(ids[9:], LABELS[ids[9:]], skipped=ids[:9])
    found = study.result().population
    assert study.done and not len(study.ask()) and (found.labels_used, found.failed) == (81, 9)
    assert found.sample["weight"].sum() == pytest.approx(400) and "up to 10.0 percentage" in found.cautions[0]
    study.tell(ids[:9], LABELS[ids[:9]])
    assert not study.result().population.cautions
    with pytest.raises(ValueError):
        study.tell([], [], skipped=study.result().queried[-1:], correct=True)


@pytest.mark.parametrize("outcome", ["binary", "groups", "numeric"])
@pytest.mark.parametrize("answered", [0, 1, 30])
def test_small_strata_and_empty_batches_are_withheld_and_never_fail(outcome, answered, command):
    labels = {"binary": LABELS, "groups": np.digitize(LATENT, [-1, 0]), "numeric": LATENT}[outcome]
    design = lets.Adaptive(20, rounds=1, permutations=19, outcome=outcome)
    study = lets.Study.create("s", TABLE, design, strata=np.minimum(np.arange(400), 5))
    finish(study, labels)
    ids = study.estimate(30).ask()
    study.tell(ids[:answered], labels[ids[:answered]], skipped=ids[answered:])
    found = study.result().population
    assert np.isnan((found.mean or found.prevalence).estimate) == (answered < 2)
    assert list(found.strata) == list("012345") and found.strata["5"].size == 395
    assert "nan" not in command("status s").out and "NaN" not in command("status s --json").out


def test_a_batch_that_cannot_be_had_is_refused_before_any_label():
    with pytest.raises(ValueError, match="more than the 360 labels"):
        lets.label_efficient_test(TABLE, pytest.fail, DESIGN, estimate=361)
    for count in (1, 0.5, True):
        with pytest.raises(ValueError, match="whole number of at least 2"):
            lets.label_efficient_test(TABLE, pytest.fail, DESIGN, estimate=count)


def test_the_last_batch_ends_a_sequential_study_and_a_follow_up_learns_from_it(tmp_path):
    study = lets.Study.create(tmp_path / "first", TABLE, lets.Sequential(20, batch=10), estimate=50)
    finish(study, np.arange(400) % 2)
    with pytest.raises(ValueError, match="last batch"):
        study.extend(40)
    second = study.extend(300, follow_up=tmp_path / "second")
    second.report(tmp_path / "protocol.html", protocol=True)
    assert "70 earlier ones" in (tmp_path / "protocol.html").read_text()


@pytest.mark.parametrize(("rows", "size"), [(400, 200), (120, 80), (40, None)])
def test_the_report_suggests_a_last_batch_that_the_pool_has_room_for(command, rows, size):
    finish(lets.Study.create("study", TABLE[:rows], lets.Adaptive(40, rounds=1)), np.arange(rows) % 2)
    advice = command("report study").err
    if size is None:
        assert "--estimate" not in advice
    else:
        assert advice.endswith(f"extend study --estimate {size}\n")
        command(f"extend study --estimate {size}")


def test_the_command_estimates_the_pool_of_an_older_study(command):
    study = lets.Study.open(shutil.copytree(FIXTURES / "format-3" / "last-class-high-drawn", "old"))
    before = study.status()
    assert "no weights" in command("report old --weights weights.csv", fails=True).err
    assert "either --budget" in command("extend old", fails=True).err
    command("extend old --estimate 60")
    with closing(sqlite3.connect("old/study.sqlite")) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (4,)
    assert "await the last batch" in command("status old").out

    command("ask old -o batch.csv")
    sheet = pd.read_csv("batch.csv", dtype=str)
    sheet.assign(label=["skip: clotted", *(["case", "control", "case"] * 20)[1:]]).to_csv("batch.csv", index=False)
    command("tell old batch.csv")
    state = json.loads(command("status old --json").out)
    found = study.result().population
    assert (state["pvalue"], state["protocol"]) == (before["pvalue"], before["protocol"])
    assert state["population"]["prevalence"]["estimate"] == found.prevalence.estimate
    assert state["population"]["columns"]["recall"]["auc"] == found.columns.loc["recall", "auc"]

    command("report old --weights weights.csv")
    for text in (command("status old").out, Path("report.html").read_text()):
        assert f"{found.prevalence.estimate:.1%} (95% interval" in text and "clotted" in text
    assert pd.read_csv("weights.csv")["weight"].tolist() == pytest.approx(found.sample["weight"].tolist())
