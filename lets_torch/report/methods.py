"""A study's methods as a paragraph for a paper, and the cautions that go with them."""

from collections import Counter
from collections.abc import Sequence

from ..inference.description import acquisition_view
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
# More would bury the sentence that states the hypothesis.
_MOST_NAMED_FEATURES = 6
# By the words that cite each. All are in the manual's bibliography.
SOURCES = {
    "Desautels et al., 2014": (
        "Desautels, Krause and Burdick (2014). Parallelizing exploration-exploitation tradeoffs in Gaussian process "
        "bandit optimization. Journal of Machine Learning Research 15."
    ),
    "Friedman and Rafsky, 1979": (
        "Friedman and Rafsky (1979). Multivariate generalizations of the Wald-Wolfowitz and Smirnov two-sample tests. "
        "Annals of Statistics 7."
    ),
    "Li et al., 2022": "Li, Dasarathy, Ramamurthy and Berisha (2022). A label-efficient two-sample test. UAI.",
    "Newcombe, 1998": (
        "Newcombe (1998). Interval estimation for the difference between independent proportions: comparison of eleven "
        "methods. Statistics in Medicine 17."
    ),
    "Phipson and Smyth, 2010": (
        "Phipson and Smyth (2010). Permutation p-values should never be zero. Statistical Applications in Genetics and "
        "Molecular Biology 9."
    ),
    "Ramdas et al., 2023": (
        "Ramdas, Gr\u00fcnwald, Vovk and Shafer (2023). Game-theoretic statistics and safe anytime-valid inference."
    ),
    "Rasmussen and Williams, 2006": "Rasmussen and Williams (2006). Gaussian Processes for Machine Learning.",
}


def methods_paragraph(record: StudyRecord) -> str:
    """Return what was asked, done and found, in the past tense."""
    result = record.result
    aim = (
        f"We tested whether {hypothesis(record, result.classes)}, in a pool of {record.rows:,} rows, with a budget of "
        f"{record.status['budget']:,} labels and a significance level of {result.alpha:g}."
    )
    sentences = [aim, _features(record), *_imputations(record), *_metadata(record), *_steps(record)]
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
    if result.effect is not None and result.outcome != "numeric":
        sentences.append("The difference between the two ends has a score interval (Newcombe, 1998).")
    if _has_tested_columns(record):
        sentences.append(confirmed_sentence(result))
    if record.population:
        sentences.append(_estimating(record.population))
    sentences.append(f"We used lets_torch {record.verdict_versions['lets_torch']} with seed {result.seed}.")
    return " ".join(sentences)


def references(paragraph: str) -> list[str]:
    """Return the sources that the `paragraph` cites, in full."""
    return [source for citation, source in SOURCES.items() if citation in paragraph]


def question(record: StudyRecord) -> str:
    """Return what the study asked, in its own terms, and what readers take it to have asked but it did not."""
    asked = f"The study asked whether {hypothesis(record, record.result.classes)}."
    if record.outcome == "numeric":
        return f"{asked} It did not ask how large the measurement is on average."
    return f"{asked} It did not ask whether one label is more common than another."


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
    view = None if record.description is None else acquisition_view(record.description)
    if view:
        found.append(
            f"The ranking largely follows the images' {view}, as it often does when they show different things. But "
            "a stain, scanner or camera can cause that too, so check whether all images were acquired alike."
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
    # "site=north" came from the column "site".
    columns = list(dict.fromkeys(name.partition("=")[0] for name in protocol.names))
    if protocol.medium == "images":
        features = "how the images look"
    elif protocol.medium == "texts":
        features = "what the texts say" + (" or in the columns beside them" if columns else "")
    elif 0 < len(columns) <= _MOST_NAMED_FEATURES:
        features = joined(columns)
    if _known_scores(protocol) is not None:
        features += " or a score known beforehand"
    if protocol.outcome == "numeric":
        unit = f" ({protocol.label_unit})" if protocol.label_unit else ""
        return f"{protocol.label_name or 'a costly measurement'}{unit} is related to {features}"
    groups = "the groups"
    if len(classes) > 1:
        groups += f" {joined(list(map(quoted, classes)))}"
    if protocol.label_name:
        groups += f" of {protocol.label_name}"
    return f"{groups} differ in {features}"


def _known_scores(protocol: Protocol) -> list[str] | None:
    """Return the names, if any, of the hints that are no phrases. None if there are no such hints."""
    hints = protocol.metadata_names.get("hint")
    if not (hints and protocol.phrases):
        return hints
    return [name for name in hints if name not in protocol.phrases] or None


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
        medium = "texts" if record.medium == "texts" else "images"
        return f"The features of the {medium} came from {record.made_by}, and were {scaling}."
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
    known = _known_scores(record)
    if known is not None:
        sentences.append(
            f"The known score{_in_brackets(known)} helped to choose rows, and may alone explain a difference."
        )
    if record.phrases:
        sentences.append(f"Each row's likeness to {joined(list(map(quoted, record.phrases)))} helped to choose rows.")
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
    if record.design["classifier"] == "kernel":
        model += " (Rasmussen and Williams, 2006)"
    batch_sizes = Counter(entry.batch for entry in record.entries if not entry.skipped and entry.purpose != "estimate")
    pace = "one batch" if len(batch_sizes) == 1 else f"{len(batch_sizes):,} batches"
    if not record.result.was_tested:
        return [f"No test {'was' if record.status['has_verdict'] else 'is yet'} possible. {record.result.reason}"]
    if record.result.design == "three-stage":
        return _three_stages(record, model, batch_sizes)

    tested = sum(entry.block > 0 for entry in record.entries)
    choice = [
        f"We bought {record.result.labels_used:,} labels in {pace}, and refitted {model} as they came in.",
        f"Of these rows, {tested:,} were taken from the two ends of the model's score (after Li et al., 2022) and "
        "entered the test.",
    ]
    if record.design["classifier"] == "kernel" and not record.is_matched:
        choice.append("Batches were filled by upper confidence bounds (Desautels et al., 2014).")
    if record.result.design == "sequential":
        betting = "The p-value came from betting on pairs of labels, and is valid at any stopping time"
        return [*choice, f"{betting} (Ramdas et al., 2023)."]
    return choice + _contrast(record, batch_sizes)


def _three_stages(record: StudyRecord, model: str, batch_sizes: Counter[int]) -> list[str]:
    choice = (
        f"In the three-stage design (Li et al., 2022), {batch_sizes[1]:,} random rows were labelled, {model} was "
        f"fitted to them, and the next {batch_sizes[2]:,} labels went on {_QUERIES[record.design['query']]}."
    )
    source = " (Friedman and Rafsky, 1979)" if record.design["test"] == "friedman-rafsky" else ""
    return [choice, f"The p-value came from the {record.result.method}{source}."]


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
        f"{record.design['permutations']:,} permutations {permuted} (Phipson and Smyth, 2010)."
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
            f"A last batch of {last_size:,} labels, from rows reserved at the start, tested single candidates with "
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
