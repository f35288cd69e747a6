import matplotlib
import pytest
import torch
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# The suite runs in two processes, and small tensors gain nothing from more threads.
torch.set_num_threads(1)


@pytest.fixture(params=["tensor", "compiled"])
def backend(request):
    return request.param


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)
