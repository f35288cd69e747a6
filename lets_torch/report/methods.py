"""A study's methods as a paragraph for a paper, and the cautions that go with them."""

from collections import Counter
from collections.abc import Sequence

from ..notes import Note
from ..preprocessing.labels import Label
from ..preprocessing.missing_values import IMPUTED
from .record import Population, PreviousTest, Protocol, StudyRecord
from .words import confirmed_sentence, joined, pvalue_text, quoted, skips_sentence

_QUERIES = {
    "bimodal": "the rows at both ends of its score",
    "passive": "further random rows, whatever their score",
    "uncertainty": "the rows it was least sure of",
    "certainty": "the rows it was most sure of",
}
_MODELS = {
    "kernel": "an average of Gaussian process regressions",
    "logistic": "a logistic regression",
    "svm": "a support vector machine",
    "network": "a neural network",
}


def methods_paragraph(record: StudyRecord) -> str:
    """Return what was asked, done and found, in the past tense."""
    result = record.result
    question = (
        f"We tested whether {hypothesis(record, result.classes)}, in a pool of {record.rows:,} rows, with a budget of "
        f"{record.status['budget']:,} labels and a significance level of {result.alpha:g}."
    )
    sentences = [question, _features(record), *_imputations(record), *_metadata(record), *_steps(record)]
    if record.status["skipped"]:
        sentences.append(skips_sentence(record.status["skipped"], record.status["skip_reasons"]))
    for extension in record.extensions:
        day = extension["time"].partition("T")[0]
        sentences.append(f"The budget was raised to {extension['budget']:,} labels on {day}.")
    if record.follows:
        sentences.append(second_test(record.follows))
    if result.was_tested:
        verb = "was" if record.status["has_verdict"] else "so far is"
        sentences.append(f"The result {verb} {pvalue_text(result)}.")
    if _has_tested_columns(record):
        sentences.append(confirmed_sentence(result))
    if record.population:
        sentences.append(_estimating(record.population))
    sentences.append(f"We used lets_torch {record.verdict_versions['lets_torch']} with seed {result.seed}.")
    return " ".join(sentences)


def cautions(record: StudyRecord) -> list[str]:
    """Return all that a reader must know before trusting the verdict."""
    found = []
    if record.follows:
        found.append(second_test(record.follows))
    if not record.resists_drift:
        found.append(
            "This p-value assumes that labels did not drift between batches, as they may with a new reagent lot or "
            "rater. If they did, a false alarm is likely. A new Adaptive study withstands that, and with rounds=1 it "
            "needs only two batches."
        )
    reserve_may_be_unfair = record.earlier_labels > 0 and not record.checked_reserve
    if _has_tested_columns(record) and reserve_may_be_unfair:
        found.append(
            "Columns were tested on rows that the earlier labels had left over. Unless those labels were of random "
            "rows, a column may have been confirmed that has nothing to do with the label in the whole pool."
        )
    notes = map(Note.parse, record.notes)
    return found + [note.text for note in notes if note.is_warning]


def group_names(record: StudyRecord) -> list[str]:
    """Return the classes in quotation marks. Measurements have none."""
    return [quoted(label) for label in record.result.classes]


def _has_tested_columns(record: StudyRecord) -> bool:
    return record.result.columns is not None and not record.result.columns.empty


def hypothesis(protocol: Protocol, classes: Sequence[Label]) -> str:
    """Return what the test looks for, as a clause such as "the groups differ in 3 features"."""
    features = f"{protocol.width:,} features" if protocol.width > 1 else "one feature"
    if "hint" in protocol.metadata_names:
        features += " or a score known beforehand"
    if protocol.outcome == "numeric":
        return f"a costly measurement is related to {features}"
    if len(classes) > 1:
        return f"the groups {joined(list(map(quoted, classes)))} differ in {features}"
    return f"the groups differ in {features}"


def model_name(protocol: Protocol) -> str:
    """Return the design's classifier in words."""
    classifier = protocol.design["classifier"]
    return _MODELS.get(classifier, f"scikit-learn's {classifier}")


def _estimating(population: Population) -> str:
    asked = population.labels_used + population.failed
    order = "stratum and score" if population.strata else "score"
    return (
        f"After the verdict, the {population.unit}s without a label were sorted by {order} and cut into {asked:,} "
        "bands, and one of each band was drawn at random. Estimates for the whole pool weight each of those by its "
        "band's size, and each label from before by one. Their variances come from differences between neighbouring "
        "bands."
    )


def _features(record: StudyRecord) -> str:
    scaling = "standardised without the labels" if record.design["standardize"] else "used as given"
    if record.made_by:
        return f"The features of the images came from {record.made_by}, and were {scaling}."
    return f"The features were {scaling}."


def _imputations(record: StudyRecord) -> list[str]:
    return [note for note in record.notes if note.startswith(IMPUTED)]


def _metadata(record: StudyRecord) -> list[str]:
    """Return a sentence each for the subjects, strata, covariates, hint and earlier labels that the study had."""
    named = {role: _in_brackets(columns) for role, columns in record.metadata_names.items()}
    sentences = []
    if "subjects" in named:
        basis = "the mean of equally many of their rows" if record.is_averaged else "one random row of theirs"
        if record.pooling == "prototypes":
            basis += " and by their affinities to prototypes that were learnt without the labels"
        sentences.append(
            f"The rows came from {record.units:,} subjects{named['subjects']}; subjects were chosen by {basis}, "
            "and at most one row of each was labelled."
        )
    if "strata" in named:
        sentences.append(f"Rows were compared only within strata{named['strata']}.")
    if "covariates" in named:
        if record.is_matched:
            how = "by comparing rows only in pairs that were matched and balanced on them"
        else:
            how = "by comparing rows within narrow bands of them"
        sentences.append(
            f"The covariates{named['covariates']} were adjusted for, approximately, {how} and by removing their trend "
            "from the features. The test thus asks what the features add to them."
        )
    if "hint" in named:
        sentences.append(f"The known score{named['hint']} helped to choose rows, and may alone explain a difference.")
    if record.earlier_labels:
        sentences.append(
            f"The model also learnt from {record.earlier_labels:,} earlier labels, which took no part in the test."
        )
    return sentences


def _in_brackets(columns: list[str]) -> str:
    return f" ({joined(columns)})" if columns else ""


def _steps(record: StudyRecord) -> list[str]:
    """Return how the rows were chosen, and how the p-value came from their labels."""
    model = model_name(record)
    batch_sizes = Counter(entry.batch for entry in record.entries if not entry.skipped and entry.purpose != "estimate")
    pace = "one batch" if len(batch_sizes) == 1 else f"{len(batch_sizes):,} batches"
    if not record.result.was_tested:
        return [f"No test {'was' if record.status['has_verdict'] else 'is yet'} possible. {record.result.reason}"]
    if record.result.design == "three-stage":
        return _three_stages(record, model, batch_sizes)

    at_ends = int((record.result.ends != 0).sum())
    choice = [
        f"We bought {record.result.labels_used:,} labels in {pace}, and refitted {model} as they came in.",
        f"Of these rows, {at_ends:,} were taken from the two ends of the model's score and entered the test.",
    ]
    if record.result.design == "sequential":
        return [*choice, "The p-value came from betting on pairs of labels, and is valid at any stopping time."]
    return choice + _contrast(record, batch_sizes)


def _three_stages(record: StudyRecord, model: str, batch_sizes: Counter[int]) -> list[str]:
    choice = (
        f"In the three-stage design of Li et al. (UAI 2022), {batch_sizes[1]:,} random rows were labelled, {model} was "
        f"fitted to them, and the next {batch_sizes[2]:,} labels went on {_QUERIES[record.design['query']]}."
    )
    return [choice, f"The p-value came from the {record.result.method}."]


def _contrast(record: StudyRecord, batch_sizes: Counter[int]) -> list[str]:
    if not record.resists_drift:
        permuted = "across batches"
    elif record.is_matched:
        permuted = "within each matched pair"
    else:
        permuted = "within each batch"
    counted = "ranks" if record.result.outcome == "numeric" else "labels"
    sentences = [
        f"The p-value compared a weighted contrast of the {counted} at the two ends with its values under "
        f"{record.design['permutations']:,} permutations {permuted}."
    ]
    if record.design["spares"]:
        unused = sum(entry.purpose == "spare" and not entry.skipped for entry in record.entries)
        sentences.append(
            f"Each batch had spare rows, which took the places of those that failed; the other {unused:,} spares only "
            "trained the model."
        )
    if record.design["stop_early"]:
        sentences.append("The study could stop after any round, and the p-value allows for that.")
    if _has_tested_columns(record):
        last_size = batch_sizes[max(batch_sizes)]
        sentences.append(
            f"A last batch of {last_size:,} labels, from rows reserved at the start, tested single columns with "
            "Holm's correction."
        )
    return sentences


def second_test(previous: PreviousTest) -> str:
    """Return what it means for a study to follow the `previous` one."""
    tests = previous.tests + 1
    which = "a second test" if tests == 2 else f"test number {tests}"
    return (
        f"This is {which} of the same question, after the study {quoted(previous.name)} ({previous.stated}); "
        f"the chance of a false alarm in any of them is up to {tests} times the level."
    )
