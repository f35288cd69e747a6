"""How large a difference is, which columns hold it, and what the report says of both."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lets_torch as lets
from lets_torch.inference.effect import effect_between, rank_effect
from lets_torch.inference.significance import holm
from lets_torch.report.pictures import separating_columns
from lets_torch.report.words import effect_sentence
from tests.references import fewest_rejections, most_rejections
from tests.study.test_study import finish

pytestmark = pytest.mark.slow


def one_real_column(rng, size=600, width=8):
    features = rng.normal(size=(size, width))
    return features, (rng.random(size) < special.expit(1.5 * features[:, 0])).astype(int)


@pytest.mark.parametrize("count", [8, 28])
def test_the_interval_for_shares_covers_by_exact_enumeration(count):
    ends = [np.arange(count) < ones for ones in range(count + 1)]
    intervals = np.array([[effect_between(high, low, 1, are_shares=True).interval for low in ends] for high in ends])
    for high, low in [(0.5, 0.5), (0.1, 0.1), (0.8, 0.2), (0.95, 0.05), (0.3, 0.02), (0.6, 0.4)]:
        chances = np.outer(*(stats.binom.pmf(range(count + 1), count, share) for share in (high, low)))
        assert chances[(intervals[..., 0] <= high - low) & (high - low <= intervals[..., 1])].sum() >= 0.94


def test_the_interval_for_skewed_measurements_covers():
    rng, truth = np.random.default_rng(0), np.exp(1.5) - np.exp(-0.5)
    effects = [
        effect_between(rng.lognormal(1, 1, 28), rng.lognormal(-1, 1, 28), 1, are_shares=False) for _ in range(999)
    ]
    assert sum(not effect.interval[0] <= truth <= effect.interval[1] for effect in effects) <= most_rejections(
        999, 0.06
    )


def test_measurements_that_agree_claim_no_certainty():
    zeros, some = np.zeros(10), np.append(np.zeros(9), 4)
    assert effect_between(zeros, zeros, 1, are_shares=False).interval == (-np.inf, np.inf)
    assert effect_between(some, zeros, 1, are_shares=False).interval[0] < -1
    two_rows = effect_between(np.array([0.0, 2]), np.array([0.0, 2]), 1, are_shares=False)
    assert two_rows.interval[1] == pytest.approx(stats.t.ppf(0.975, 1) * 2**0.5)


@pytest.mark.parametrize("design", [lets.Adaptive(60), lets.Sequential(80), lets.ThreeStage(60)])
def test_the_effect_is_the_high_end_less_the_low(design):
    features, labels = one_real_column(np.random.default_rng(0))
    result = lets.label_efficient_test(features, labels.__getitem__, design)
    sought = result.labels != result.labels[0]
    assert result.effect.estimate == pytest.approx(sought[result.ends == 1].mean() - sought[result.ends == -1].mean())
    assert result.effect.interval[0] < result.effect.estimate <= result.effect.interval[1] and result.columns is None


def test_the_rank_effect_compares_rows_of_one_batch_and_stratum():
    values, ends = np.array([3, 2, 2, 1, 100, 200.0]), np.array([1, 1, -1, -1, 1, -1])
    assert rank_effect(values, ends, np.array([0, 0, 0, 0, 1, 1]), 1).estimate == pytest.approx(3.5 / 4 * 2 / 3)
    for wins in (0, 7, 10):
        values = np.column_stack([np.arange(10) < wins, np.full(10, 0.5)]).ravel()
        interval = rank_effect(values, np.tile([1, -1], 10), np.arange(20) // 2, 1).interval
        assert interval == pytest.approx(tuple(stats.binomtest(wins, 10).proportion_ci(method="wilson")))


def test_the_rank_interval_covers_however_long_the_tail():
    rng, ends, truth = np.random.default_rng(0), np.tile([1, -1], 24), stats.norm.cdf(2**-0.5)
    effects = (rank_effect(rng.lognormal(1.5 * ends, 3), ends, np.arange(48) // 8, 1) for _ in range(300))
    assert sum(not each.interval[0] <= truth <= each.interval[1] for each in effects) <= most_rejections(300)


@pytest.mark.parametrize("kind", ["normal", "long tail", "beyond a limit"])
def test_the_interval_for_means_says_when_it_cannot_be_trusted(kind):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 2))
    values = features[:, 0] + rng.normal(size=300)
    labels = {"long tail": np.exp(2 * values), "beyond a limit": np.where(values < 0, "<0", values)}.get(kind, values)
    result = lets.label_efficient_test(features, labels.take, lets.Adaptive(60, rounds=1, outcome="numeric"))
    sentence = effect_sentence(result)
    assert sentence.index("of comparisons") < sentence.index("The mean") and result.effect.rank.interval[0] > 0.5
    assert result.effect.caution is None if kind == "normal" else kind in result.effect.caution in sentence


@pytest.mark.parametrize("classes", [["no", "yes"], ["yes", "no"], None])
def test_high_is_the_last_class_whichever_was_seen_first(tmp_path, classes):
    features, codes = one_real_column(np.random.default_rng(0), 200, 2)
    high, results = "yes" if classes is None else classes[-1], []
    for names in (["no", "yes"], ["yes", "no"]):
        study = lets.Study.create(tmp_path / names[0], features, lets.Adaptive(30, rounds=1), classes=classes)
        result = finish(study, np.array(names)[codes])
        results.append(result)
        share = (result.labels == result.high_label)[result.ends == 1].mean()
        assert result.effect.high == pytest.approx(share) and study.labels()["end"].tolist() == result.ends.tolist()
        assert result.high_label == high if classes else result.high_label != result.labels[0]
        share = max((result.labels == high)[result.ends == end].mean() for end in (1, -1))
        assert f"\u201c{high}\u201d in {share:.0%} of the rows ranked high" in effect_sentence(result)
    assert results[0].pvalue == results[1].pvalue and results[0].queried.tolist() == results[1].queried.tolist()


@pytest.mark.parametrize("rejects", [False, True])
def test_a_follow_up_confirms_columns_only_on_the_untouched_reserve(tmp_path, rejects):
    features, labels = one_real_column(np.random.default_rng(0), 400, 2)
    first = lets.Study.create(tmp_path / "first", features, lets.Adaptive(40, rounds=1, confirm=20))
    assert finish(first, labels * rejects).reject == rejects
    with pytest.warns(UserWarning, match="confirms no columns") if rejects else nullcontext():
        second = first.extend(40, follow_up=tmp_path / "second")
    assert second.design.confirm == (0 if rejects else 20)
    if not rejects:
        assert np.array_equal(*(np.load(study.path / "unit_state.npy") == 1 for study in (first, second)))


def test_confirm_is_refused_after_labels_that_were_chosen_by_their_features():
    features, labels = one_real_column(np.random.default_rng(0))
    ends = np.argsort(-abs(features[:, 0] + features[:, 1]))[:40]
    with pytest.raises(ValueError, match=r"confirm cannot be used here.*not chosen at random"):
        lets.label_efficient_test(
            features, labels.take, lets.Adaptive(40, confirm=20), earlier=dict(zip(ends, labels[ends], strict=True))
        )


def test_random_rows_give_no_effect_and_say_why():
    features, labels = one_real_column(np.random.default_rng(0))
    result = lets.label_efficient_test(features, labels.__getitem__, lets.ThreeStage(40, query="passive"))
    assert result.effect is None and "no effect size, since" in result._repr_html_()


def test_holm():
    assert holm({4: 0.04, 1: 0.01, 2: 0.03}) == pytest.approx({1: 0.03, 2: 0.06, 4: 0.06})


def test_the_real_column_is_confirmed_and_noise_is_not():
    design, real, noise = lets.Adaptive(50, rounds=2, confirm=60, permutations=199), 0, 0
    for seed in range(20):
        features, labels = one_real_column(np.random.default_rng(seed))
        result = lets.label_efficient_test(features, labels.take, design, seed=seed)
        confirmed = set(result.columns.index[result.columns["confirmed"]])
        real, noise = real + (0 in confirmed), noise + bool(confirmed - {0})
        assert result.labels_used == 50 + 60 * result.reject and not result.ends[50:].any()
    assert real >= fewest_rejections(20, 0.9) and noise <= most_rejections(20)


def test_a_column_is_not_confirmed_for_what_a_correlated_one_left_of_its_ends():
    design, null = lets.Adaptive(20, rounds=1, confirm=60, permutations=199), 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        labels, noise = rng.integers(2, size=600), rng.normal(size=600)
        features = np.column_stack([noise + labels + 0.1 * rng.normal(size=600), noise])
        earlier = dict(enumerate(labels[:200].tolist()))
        result = lets.label_efficient_test(features, labels.take, design, earlier=earlier, seed=seed)
        null += result.columns["confirmed"].get(1, False)
    assert null <= most_rejections(30)


def test_a_category_is_one_finding_and_a_study_reports_it(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(600, 3)), columns=list("abc"))
    table["colour"] = pd.Categorical(rng.choice(["red", "green", "blue"], 600))
    labels = np.where(rng.random(600) < np.where(table["colour"] == "red", 0.95, 0.05), "positive", "negative")
    study = lets.Study.create(tmp_path / "study", table, lets.Adaptive(40, confirm=60))
    result = finish(study, labels)
    assert result.columns.index.is_unique and len(result.columns) == 3 and result.columns["confirmed"]["colour"]
    assert result == lets.Study.open(study.path).result() == lets.label_efficient_test(table, labels.take, study.design)
    study.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "may stand in for a correlated one" in page and "p &lt;= 0.0001" in page and "\u201cpositive\u201d" in page
    assert "0.0001 from 40 labels" in page and "We bought 100 labels" in page


def test_a_null_report_claims_nothing(command):
    features, _ = one_real_column(np.random.default_rng(0))
    study = lets.Study.create("study", np.column_stack([features, features[:, 0] > 2]), lets.Adaptive(40))
    while not study.done:
        # Alike at both ends, whatever the seed.
        rows = study.ask()
        study.tell(rows, np.full(len(rows), study.status()["batches"] % 2))
    command("report study")
    page = Path("report.html").read_text()
    assert "No evidence of a difference" in page and "95% interval" in page and "not a finding about any" in page


def test_a_rare_column_is_not_shown_for_its_scale():
    rng = np.random.default_rng(0)
    high, low = rng.normal(0.7, 1, (30, 7)), rng.normal(0, 1, (30, 7))
    high[:, 2], low[:, 2] = 1000 * (np.arange(30) < 2), 0
    assert separating_columns(high, low).tolist() == [0, 1, 3, 4, 5, 6]
