"""A study's methods as a paragraph for a paper, and the cautions that go with them."""

from collections import Counter

from ..notes import Note
from .record import StudyRecord
from .words import columns_sentence, joined, pvalue_text, quoted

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


def group_names(record: StudyRecord) -> list[str]:
    if record.result.outcome == "numeric":
        return []
    return [quoted(label) for label in record.result.classes]


def _question(record: StudyRecord) -> str:
    groups, width = group_names(record), record.values.shape[1]
    features = f"{width:,} features" if width > 1 else "one feature"
    if "hint" in record.settings.get("facts", {}):
        features += " or a score known beforehand"
    if record.result.outcome == "numeric":
        subject = f"a costly measurement is related to {features}"
    else:
        subject = f"the groups{' ' + joined(groups) if len(groups) > 1 else ''} differ in {features}"
    return (
        f"We tested whether {subject}, in a pool of {record.settings['rows']:,} rows, with a budget of "
        f"{record.status['budget']:,} labels and a significance level of {record.result.alpha:g}."
    )


def _features(record: StudyRecord) -> str:
    scaling = "standardised without the labels" if record.design["standardize"] else "used as given"
    if record.settings["made by"]:
        return f"The features of the images came from {record.settings['made by']}, and were {scaling}."
    return f"The features were {scaling}."


def _metadata(record: StudyRecord) -> list[str]:
    metadata, sentences = record.settings.get("facts", {}), []
    named = {role: f" ({joined(columns)})" if columns else "" for role, columns in metadata.items()}
    if "subjects" in metadata:
        basis = "the mean of equally many of their rows" if record.is_averaged else "one random row of theirs"
        sentences.append(
            f"The rows came from {record.units:,} subjects{named['subjects']}; subjects were chosen by {basis}, "
            "and at most one row of each was labelled."
        )
    if "strata" in metadata:
        sentences.append(f"Rows were compared only within strata{named['strata']}.")
    if "covariates" in metadata:
        how = (
            "by comparing rows only in pairs that were matched and balanced on them"
            if record.settings["layout"].get("is_matched")
            else "by comparing rows within narrow bands of them"
        )
        sentences.append(
            f"The covariates{named['covariates']} were adjusted for, approximately, {how} and by removing their trend "
            "from the features. The test thus asks what the features add to them."
        )
    if "hint" in metadata:
        sentences.append(f"The known score{named['hint']} helped to choose rows, and may alone explain a difference.")
    earlier = len(record.settings.get("earlier", []))
    if earlier:
        sentences.append(f"The model also learnt from {earlier:,} earlier labels, which took no part in the test.")
    return sentences


def _steps(record: StudyRecord) -> list[str]:
    design, result = record.design, record.result
    model = _MODELS.get(design["classifier"], f"scikit-learn's {design['classifier']}")
    batches = Counter(entry.batch for entry in record.entries if not entry.skipped)
    at_ends = int((result.ends != 0).sum())
    if result.design == "three-stage":
        return [
            f"In the three-stage design of Li et al. (UAI 2022), {batches[1]:,} random rows were labelled, {model} was "
            f"fitted to them, and the next {batches[2]:,} labels went on {_QUERIES[design['query']]}.",
            f"The p-value came from the {result.method}." if result.method != "no test" else "No test was possible.",
        ]
    pace = "one batch" if len(batches) == 1 else f"{len(batches):,} batches"
    steps = [
        f"We bought {result.labels_used:,} labels in {pace}, and refitted {model} as they came in.",
        f"Of these rows, {at_ends:,} were taken from the two ends of the model's score and entered the test.",
    ]
    if result.design == "sequential":
        return [*steps, "The p-value came from betting on pairs of labels, and is valid at any stopping time."]
    block = "matched pair" if record.settings.get("layout", {}).get("is_matched") else "batch"
    permuted = f"within each {block}" if record.resists_drift else "across batches"
    counted = "ranks" if result.outcome == "numeric" else "labels"
    steps.append(
        f"The p-value compared a weighted contrast of the {counted} at the two ends with its values under "
        f"{design['permutations']:,} permutations {permuted}."
    )
    if design["stop_early"]:
        steps.append("The study could stop after any round, and the p-value allows for that.")
    if result.columns is not None and len(result.columns):
        steps.append(
            f"A last batch of {batches[max(batches)]:,} labels, from rows reserved at the start, tested single columns "
            "with Holm's correction."
        )
    return steps


def methods_paragraph(record: StudyRecord) -> str:
    sentences = [_question(record), _features(record), *_metadata(record), *_steps(record)]
    if record.status["skipped"]:
        sentences.append(f"For {record.status['skipped']:,} rows no label could be had.")
    for extension in record.extensions:
        sentences.append(f"The budget was raised to {extension['budget']:,} labels on {extension['time'][:10]}.")
    if record.settings.get("follows"):
        sentences.append(_second_test(record))
    sentences += [
        f"The result {'was' if record.status['done'] else 'so far is'} {pvalue_text(record.result)}.",
        columns_sentence(record.result).partition(" A confirmed column")[0],
        f"We used lets_torch {record.settings['versions']['lets_torch']} with seed {record.result.seed}.",
    ]
    return " ".join(filter(None, sentences))


def _second_test(record: StudyRecord) -> str:
    before = record.settings["follows"]
    tests = before["tests"] + 1
    which = "a second test" if tests == 2 else f"test number {tests}"
    stated = before.get("stated") or f"p = {before['pvalue']:.3g}"
    return (
        f"This is {which} of the same question, after the study {quoted(before['name'])} ({stated}); "
        f"the chance of a false alarm in any of them is up to {tests} times the level."
    )


def cautions(record: StudyRecord) -> list[str]:
    found = [_second_test(record)] if record.settings.get("follows") else []
    if not record.resists_drift:
        found.append(
            "This p-value assumes that labels did not drift between batches, as they may with a new reagent lot or "
            "rater. If they did, a false alarm is likely. A new Adaptive study withstands that, and with rounds=1 it "
            "needs only two batches."
        )
    has_columns = record.result.columns is not None and len(record.result.columns)
    if has_columns and record.settings.get("earlier") and not record.settings.get("checked reserve"):
        found.append(
            "Columns were tested on rows that the earlier labels had left over. Unless those labels were of random "
            "rows, a column may have been confirmed that has nothing to do with the label in the whole pool."
        )
    notes = map(Note.parse, record.settings["notes"])
    return found + [note.text for note in notes if note.is_warning]
