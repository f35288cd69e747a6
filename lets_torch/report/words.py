"""Results in plain words."""

from ..designs.adaptive import Adaptive
from ..designs.design import Design
from ..designs.three_stage import ThreeStage
from ..results import Result

_QUERIES = {
    "bimodal": "the rows at both ends of its score",
    "passive": "further random rows, whatever their score",
    "uncertainty": "the rows it was least sure of",
    "certainty": "the rows it was most sure of",
}


def headline(result: Result) -> str:
    return "The two groups differ." if result.reject else "No difference was found."


def explanation(result: Result) -> str:
    used = getattr(result, "labels_used", None)
    figures = f"p = {result.pvalue:.3g}" + (f" from {used:,} labels" if used else "")
    if result.reject:
        meaning = (
            f"{figures}, at or below the level of {result.alpha:g} that was set beforehand. Evidence this strong would "
            "be rare if the features had the same distribution in both groups. It does not say how large the "
            "difference is, or what causes it."
        )
    else:
        meaning = (
            f"{figures}, above the level of {result.alpha:g} that was set beforehand. This is no proof that the groups "
            "are the same: a difference may be too small for these data to show."
        )
    return f"{meaning} {result.reason}" if result.reason else meaning


def methods_paragraph(design: Design, result: Result, pool_size: int) -> str:
    if isinstance(design, ThreeStage):
        steps = (
            f"In the three-stage design of Li et al. (UAI 2022), {design.first_stage} random rows were labelled, the "
            f"classifier was fitted once, and the rest of the budget went on {_QUERIES[design.query]}."
        )
    elif isinstance(design, Adaptive):
        steps = (
            f"After an exploratory batch, the classifier was refitted in up to {design.rounds} rounds, each of which "
            "labelled the rows at both ends of its score."
        )
    else:
        steps = (
            "After exploratory labels, the classifier was refitted after every batch and its highest- and "
            "lowest-scored rows were labelled in pairs, until the evidence sufficed or the budget was spent."
        )
    classifier = design.classifier if isinstance(design.classifier, str) else type(design.classifier).__name__
    return (
        f"We tested whether the features have the same distribution in the two groups, in a pool of {pool_size:,} rows "
        f"with a budget of {design.budget:,} labels and a level of {design.alpha:g}. Features were "
        f"{'standardised from the pool alone' if design.standardize else 'used as given'}, and the classifier was "
        f"\u201c{classifier}\u201d. {steps} The p-value came from: {result.method}. The test assumes independent rows, "
        "and labels that do not depend on when or whether they were asked for."
    )
