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
_TEST_HELP = (
    f"Use one of these tests: {', '.join(TESTS)}. "
    "Take fused, which combines several, if you do not know what kind of difference to expect."
)
# A comparison has no covariates, and no sheet or page on which to show a column.
_ReadingToCompare = Annotated[ReadOptions, shared.Without(("irregular", "show"))]
_Folder = Annotated[
    Path,
    Argument(
        help="Read this folder of images, or this manifest, which is a table that lists images.", metavar="IMAGES"
    ),
]
_ImageColumn = Annotated[
    str | None, Option(help="Take the images from this column of the manifest. Default: detected.")
]
_Volumes = Annotated[bool, Option("--volumes", help=VOLUMES_HELP)]
_Output = Annotated[Path, Option("--output", "-o", help="Write the features to this .npz file.")]
_Backbone = Annotated[
    str | None,
    Option(
        help="Use this torchvision network with the file in --weights. Unlike --model, it stretches each image to "
        "a square."
    ),
]


def compare(
    files: Annotated[
        list[Path],
        Argument(
            help="Give a file or a folder of images for each of the two groups, or one file with --group-column.",
            metavar="FILES",
        ),
    ],
    *,
    group_column: Annotated[str | None, Option(help="Name the column that says which group each row is in.")] = None,
    groups: shared.Groups = None,
    test: Annotated[str, Option(help=_TEST_HELP)] = "friedman-rafsky",
    k: Annotated[
        int, Option("--k", "-k", help="Join this many spanning trees into one graph, for the tests that use trees.")
    ] = 1,
    ties: Annotated[
        str,
        Option(
            help="Choose what happens if several spanning trees are equally short: random takes one of them, and "
            "average counts edges over all of them."
        ),
    ] = "random",
    pvalue: Annotated[
        str,
        Option(
            help="Choose how the p-value is found: exact and permutation shuffle the labels, except that exact uses a "
            "formula for cross-match where it can. asymptotic uses an approximation for large samples."
        ),
    ] = "exact",
    permutations: Annotated[int, Option(help="Shuffle the labels this many times for the p-value.")] = 9999,
    metric: Annotated[
        str,
        Option(
            help="Measure the distance between rows in this way: euclidean, cosine, manhattan or precomputed. With "
            "precomputed, the two files hold the top and the bottom rows of a matrix of distances."
        ),
    ] = "euclidean",
    alpha: shared.Alpha = 0.05,
    seed: Annotated[
        int | None,
        Option(
            help="This seed decides every random choice. Default: 0, or a seed made from the data if distances may tie."
        ),
    ] = None,
    standardize: shared.Standardize = True,
    outliers: Annotated[
        str,
        Option(
            help="Choose what happens to values far outside the rest of their column: bound pulls them in, and keep "
            "leaves them as they are, which gives the textbook statistic."
        ),
    ] = "bound",
    as_json: shared.Json = False,
    subjects: shared.Subjects = None,
    pooling: Annotated[
        str | None,
        Option(
            help="Merge the rows of each subject into one: mean takes their mean, prototypes also notices a few "
            "unusual rows, and one takes a random row. Default: rows are not merged."
        ),
    ] = None,
    strata: shared.Strata = None,
    reading: _ReadingToCompare,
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
    images: Annotated[
        Path,
        Argument(
            help="Read this folder of images, this manifest (a table that lists images), or this table of texts.",
            metavar="IMAGES",
        ),
    ],
    *,
    output: _Output = Path("features.npz"),
    image_column: _ImageColumn = None,
    volumes: _Volumes = False,
    text_column: Annotated[list[str] | None, Option(help=TEXT_COLUMN_HELP)] = None,
    id_column: Annotated[
        list[str] | None, Option(help="Take the ids of a table of texts from this column. Default: detected.")
    ] = None,
    phrases: Annotated[list[str] | None, Option("--phrase", help=PHRASE_HELP)] = None,
    options: ModelOptions,
    backbone: _Backbone = None,
    batch_size: Annotated[
        int | None, Option(min=1, help="Work on this many images at a time. Default: as many as suit the device.")
    ] = None,
    jobs: Annotated[
        int,
        Option(
            min=1,
            help="Share the images among this many processes, which are spread over this machine's GPUs if it has "
            "any. More than one needs Dask.",
        ),
    ] = 1,
    scheduler: Annotated[
        str | None, Option(help="Share the images among the workers of the Dask scheduler at this address.")
    ] = None,
    seed: shared.Seed = 0,
    device: shared.Device = None,
) -> None:
    """Turn images or texts into a file of features, from which a study can start.

    Images are described by their content, layout, texture, colour, sharpness and noise.

    If a run on images is interrupted, the same command resumes it.
    """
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
    code_size: Annotated[int, Option(help="Give each image this many features, if an autoencoder is trained.")] = 28,
    save_checkpoint: Annotated[Path | None, Option(help="Keep the trained autoencoder in this .ckpt file.")] = None,
    options: ImageOptions,
    seed: shared.Seed = 0,
    device: shared.Device = None,
) -> None:
    """Turn images into a file of embeddings, with a pretrained model or an autoencoder.

    Without a model or a checkpoint, it trains an autoencoder on the images, by default for at least 10 epochs.
    """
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
