"""The commands that work on files without a study."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..advice import command_line, shell_path
from ..inference.statistics import TESTS
from ..io.read_options import TEXT_COLUMN_HELP, VOLUMES_HELP, ReadOptions
from ..preprocessing.metadata import PHRASE_HELP, GivenMetadata
from ..vision.model_choice import ImageEncoder, ImageOptions, ModelOptions
from . import flags as shared
from .console import CONSOLE, check_output, say

if TYPE_CHECKING:
    from ..preprocessing.features import Features

_SUGGESTED_BUDGET = 100
_SINGLE_TESTS = [name for name in TESTS if name != "fused"]
_TEST_HELP = f"{', '.join(_SINGLE_TESTS)}, or fused if in doubt."
_Folder = Annotated[Path, Argument(help="A folder of images, or a manifest: a table that lists them.")]
_ImageColumn = Annotated[str | None, Option(help="The manifest's column of images. Default: detected.")]
_Volumes = Annotated[bool, Option("--volumes", help=VOLUMES_HELP)]
_Output = Annotated[Path, Option("--output", "-o", help="The .npz file.")]
_Backbone = Annotated[str | None, Option(help="As --model with --weights, for torchvision, but images are stretched.")]


def compare(
    files: Annotated[
        list[Path], Argument(help="A file or image folder for each group, or one file with --group-column.")
    ],
    *,
    group_column: Annotated[str | None, Option(help="The column that holds the two groups.")] = None,
    groups: shared.Groups = None,
    test: Annotated[str, Option(help=_TEST_HELP)] = "friedman-rafsky",
    k: Annotated[int, Option("--k", "-k", help="The number of spanning trees.")] = 1,
    ties: Annotated[str, Option(help="Among equally short trees, take a random one, or their average.")] = "random",
    pvalue: Annotated[str, Option(help="exact, permutation or asymptotic.")] = "exact",
    permutations: int = 9999,
    metric: Annotated[str, Option(help="euclidean, cosine, manhattan or precomputed.")] = "euclidean",
    alpha: shared.Alpha = 0.05,
    seed: Annotated[
        int | None, Option(help="Decides every random choice. Default: 0 or, for data with ties, drawn from the data.")
    ] = None,
    standardize: shared.Standardize = True,
    outliers: Annotated[
        str, Option(help="bound pulls in cells that lie far outside their column. keep gives the textbook statistic.")
    ] = "bound",
    as_json: shared.Json = False,
    subjects: shared.Subjects = None,
    pooling: Annotated[
        str | None, Option(help="Make one point of each subject: mean, prototypes or one. Default: every row counts.")
    ] = None,
    strata: shared.Strata = None,
    reading: ReadOptions,
    images: ImageOptions,
    device: shared.Device = None,
) -> None:
    """Test whether two groups differ, when every label is known."""
    from ..report.words import explanation, headline
    from ..two_sample_files import compare_files

    result = compare_files(
        files,
        group_column=group_column,
        groups=groups,
        given=GivenMetadata(subjects=subjects, strata=strata, pooling=pooling),
        reading=reading,
        images=images,
        standardize=standardize,
        outliers=outliers,
        metric=metric,
        seed=seed,
        device=device,
        feedback=CONSOLE,
        test=test,
        k=k,
        ties=ties,
        pvalue=pvalue,
        permutations=permutations,
        alpha=alpha,
    )
    if as_json:
        shown = ("test", "statistic", "pvalue", "reject", "alpha", "sizes", "method", "reason", "seed")
        summary = {name: getattr(result, name) for name in shown}
        if result.views is not None:
            summary["views"] = result.views.to_dict("index")
        print(json.dumps(summary))
    else:
        print(headline(result), explanation(result))
        print(f"{result.method}; statistic {result.statistic:.6g}.")
        if result.views is not None:
            differing = result.views["pvalue"][result.views["differs"]]
            named = ", ".join(f"{name} (p = {pvalue:.2g})" for name, pvalue in differing.items())
            print(f"Views that differ, after Holm's correction for {len(result.views)}: {named or 'none'}.")


def features(
    images: Annotated[Path, Argument(help="A folder of images, a manifest that lists them, or a table of texts.")],
    *,
    output: _Output = Path("features.npz"),
    image_column: _ImageColumn = None,
    volumes: _Volumes = False,
    text_column: Annotated[list[str] | None, Option(help=TEXT_COLUMN_HELP)] = None,
    id_column: Annotated[list[str] | None, Option(help="The ids of a table of texts. Default: detected.")] = None,
    phrases: Annotated[list[str] | None, Option("--phrase", help=PHRASE_HELP)] = None,
    options: ModelOptions,
    backbone: _Backbone = None,
    batch_size: Annotated[int | None, Option(min=1, help="Images at a time. Default: what suits the device.")] = None,
    jobs: Annotated[int, Option(min=1, help="Processes on this machine. They take its GPUs in turn.")] = 1,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler, whose workers do the work.")] = None,
    seed: shared.Seed = 0,
    device: shared.Device = None,
) -> None:
    """Describe images by content, texture, colour, sharpness and noise, or texts by their words. Rerun to resume."""
    from ..encoder import Encoder

    check_output(output, ".npz")
    reading = ReadOptions(
        text_column=text_column or (), id_column=id_column or (), image_column=image_column, volumes=volumes
    )
    encoder = Encoder(
        ImageOptions(**vars(options)),
        seed,
        device,
        CONSOLE,
        image_column=image_column,
        volumes=volumes,
        phrases=phrases,
    )
    if text_column:
        if backbone or batch_size or jobs > 1 or scheduler:
            raise ValueError("--backbone, --batch-size, --jobs and --scheduler are for images, and not for texts.")
        found = encoder.write(encoder.read([images], reading, given=None), output)
    elif id_column:
        raise ValueError("--id-column goes with --text-column. Images go by a column called id, or by their paths.")
    else:
        found = encoder.write_features(
            images, output, backbone=backbone, batch_size=batch_size, jobs=jobs, scheduler=scheduler
        )
    _announce(found, output)


def embed(
    images: _Folder,
    *,
    output: _Output = Path("features.npz"),
    image_column: _ImageColumn = None,
    volumes: _Volumes = False,
    backbone: _Backbone = None,
    code_size: Annotated[int, Option(help="Features an image, for the autoencoder.")] = 28,
    save_checkpoint: Annotated[Path | None, Option(help="Keep the trained autoencoder in this .ckpt file.")] = None,
    options: ImageOptions,
    seed: shared.Seed = 0,
    device: shared.Device = None,
) -> None:
    """Turn a folder of images into the codes of a pretrained model or an autoencoder (by default 10 epochs or more)."""
    check_output(output, ".npz")
    encoder = ImageEncoder(options, seed, device, CONSOLE, image_column=image_column, volumes=volumes)
    found = encoder.write_codes(images, output, backbone, code_size=code_size, checkpoint=save_checkpoint)
    _announce(found, output)


def _announce(found: "Features", output: Path) -> None:
    say(*found.notes)
    # One slice of a volume is labelled at most.
    subjects = len(found.values) if found.bags is None else len(set(found.bags.tolist()))
    budget = min(_SUGGESTED_BUDGET, subjects)
    start = command_line("start", Path("STUDY"), f"--features {shell_path(output)} --budget {budget}")
    say(f"Wrote {output}. Next: {start}")
