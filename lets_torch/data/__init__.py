"""Tables, images, MNIST, ADNI and synthetic pools. Knows nothing of designs."""
