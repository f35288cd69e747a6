"""Print every figure of docs/results.md and docs/performance.md, or only those of the sections that you name.

A section is made of parts, each a function in one of the files beside this one. Finished parts and trials are kept in
results/, so a second run resumes. A change to the package starts afresh. After changing a benchmark, delete results/.
"""

import argparse
import io
import sys
import time
import warnings
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import joblib
from public_data import ROOT, MissingDataError

import lets_torch
from lets_torch.io.output import whole_file
from lets_torch.planning.power import Run

# Each section has the name of its heading in the manual.
SIMULATIONS = {
    "labels-saved": ["savings.public_tables", "savings.planted", "savings.options"],
    "false-alarms": ["level.plain", "level.confounded", "level.all_options", "lab.failed_samples", "lab.trips"],
    "intervals": ["findings.effect", "findings.long_tails", "findings.columns", "findings.upper_bound", "lab.coverage"],
    "covariates": ["covariates.level", "covariates.limits", "covariates.power"],
    "all-labels-known": ["all_labels.power", "all_labels.level", "stratified.level"],
    "images": ["images.photographs", "images.digits"],
    "phrases": ["words.phrases", "words.reviews"],
    "bags": ["bags.power", "bags.level"],
    "planning": ["plans.pilots"],
    "warnings": ["diagnostics.false_warnings", "diagnostics.catches"],
    "the-model": ["plain_process.compare"],
    "calibration": ["calibration.platt_scaling"],
    "the-papers-experiments": [
        "paper.synthetic",
        "paper.mnist",
        "paper.clinical",
        "paper.dimension",
        "paper.pvalues",
        "paper.theorems",
    ],
    "work-for-a-gpu": ["operations.counts"],
}
# These run last and one at a time, so that nothing else competes for the cores.
TIMINGS = {
    "beside-other-tools": ["speed.trees", "speed.tests", "speed.matching"],
    "growth": ["growth.time_and_memory", "startup.commands"],
}
# These guard a target, but the manual quotes none of their figures. They run only when they are named.
GUARDS = {
    "ablation": ["ablation.each_hyperparameter"],
    "covariate-grid": ["covariates.grid"],
    "suggestions": ["suggestions.level"],
    "large-jpegs": ["large_jpegs.cost"],
}
SECTIONS = SIMULATIONS | TIMINGS | GUARDS


class Output(NamedTuple):
    """What a part printed, and whether it ran to its end."""

    text: str
    is_complete: bool


def output_of(part, folder):
    """Return the output of a part such as "level.plain". It runs only if `folder` does not hold its output yet."""
    file = folder / f"{part}.md"
    if not file.exists():
        module, function = part.split(".")
        start = time.perf_counter()
        try:
            with redirect_stdout(io.StringIO()) as printed:
                getattr(import_module(module), function)(Run(device="cpu", store=folder / part))
        except MissingDataError as error:
            return Output(f"Not run. {error}\n", False)
        with whole_file(file) as output:
            output.write(f"{printed.getvalue()}\nThis took {time.perf_counter() - start:.0f} s.\n".encode())
    return Output(file.read_text(encoding="utf-8"), True)


def print_sections(sections, folder, jobs):
    """Run the parts of the `sections` in `jobs` processes, and print them in order. Return whether all of them ran."""
    parts = [(section, part) for section in sections for part in SECTIONS[section]]
    parallel = joblib.Parallel(jobs, return_as="generator", batch_size=1)
    outputs = parallel(joblib.delayed(output_of)(part, folder) for _, part in parts)
    is_complete = True
    for (section, part), output in zip(parts, outputs, strict=True):
        print(f"## {section}: {part}\n\n{output.text}", flush=True)
        is_complete &= output.is_complete
    return is_complete


def folder_for_this_code():
    """Return a folder that is named after the package's source, so that figures of other code are never shown."""
    files = sorted(Path(lets_torch.__file__).parent.rglob("*.py"))
    folder = ROOT / "results" / joblib.hash([file.read_bytes() for file in files])[:10]
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The sections are {', '.join(SECTIONS)}.")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="The default is all that the manual quotes.")
    sections = parser.parse_args().sections or [*SIMULATIONS, *TIMINGS]
    for section in sections:
        if section not in SECTIONS:
            parser.error(f"There is no section '{section}'. {parser.epilog}")

    # joblib replaces a worker whose memory has grown, as it does when one loads a model. No work is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    folder = folder_for_this_code()
    print(f"The output and the pictures are kept in {folder}.\n", flush=True)
    timed = [section for section in sections if section in TIMINGS]
    simulated = [section for section in sections if section not in TIMINGS]
    have_run = [print_sections(simulated, folder, jobs=-1), print_sections(timed, folder, jobs=1)]
    if not all(have_run):
        sys.exit("Some parts were not run, for the reasons above. Run this again to add them.")


if __name__ == "__main__":
    main()
