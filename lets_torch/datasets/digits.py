"""MNIST as feature vectors, for the experiments."""

from pathlib import Path

import numpy as np

from ..devices import Device


def digit_codes(
    data_dir: Path | None,
    codes: Path | None,
    checkpoint: Path | None,
    folder: Path,
    epochs: int,
    seed: int,
    device: Device,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the images' features (n, d) and their digits (n,).

    They are read from the file `codes`, if there is one. Otherwise the images in `data_dir` are embedded, by the
    autoencoder in `checkpoint` or else by one that is trained for `epochs` and kept in `folder`.
    """
    if codes:
        stored = np.load(codes, allow_pickle=False)
        has_both_arrays = {"features", "digits"} <= set(getattr(stored, "files", ()))
        if not has_both_arrays:
            raise ValueError(f"{codes} must be a .npz file with the arrays 'features' and 'digits'.")
        return stored["features"], stored["digits"]
    from ..vision.embedding import embed, load_autoencoder, train_autoencoder
    from .mnist import mnist_or_bundled

    images, digits = mnist_or_bundled(data_dir)
    if checkpoint:
        model = load_autoencoder(checkpoint)
    else:
        kept = folder / f"autoencoder-{len(images)}-images-{epochs}-epochs-seed-{seed}.ckpt"
        model = train_autoencoder(
            images, epochs=epochs, seed=seed, device=device, checkpoint=kept, resume=kept.exists(), progress=True
        )
    return embed(images, model, device=device), digits
