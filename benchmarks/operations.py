"""Count the work that a GPU would get, on the tests' stand-in device. This measures no time."""

import sys

import numpy as np
from public_data import ROOT
from simulating import header, line

import lets_torch as lets
from lets_torch.datasets.synthetic import Gaussians

sys.path.append(str(ROOT / "tests"))
from standin_device import Watch, aten

STUDIES = 200
ALLOCATIONS = {aten.empty, aten.new_empty, aten.empty_like}


class Launches(Watch):
    """Counts the operations that would run on the card. Views and allocations do not."""

    def __init__(self):
        super().__init__()
        self.launches = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        before = self.operations
        answer = super().__torch_dispatch__(operation, types, args, kwargs)
        is_free = operation.is_view or operation.overloadpacket in ALLOCATIONS
        if self.operations > before and not is_free:
            self.launches += 1
        return answer


def counts(run):
    problem = Gaussians(0.3, 28)
    features, labels = problem(np.random.default_rng(run.seed))
    design = lets.Adaptive(100)
    cases = {
        "A whole test": lambda: lets.two_sample_test(features[::2], features[1::2], seed=0, device="sim"),
        "One `Adaptive(100)`": lambda: lets.label_efficient_test(features, labels.take, design, device="sim"),
        f"{STUDIES} of them, simulated": lambda: lets.estimate_power(problem, design, trials=STUDIES, device="sim"),
    }
    header("On 2,000 x 28", "Launches", "Syncs")
    for name, work in cases.items():
        with Launches() as counted:
            work()
        line(name, f"{counted.launches:,}", f"{counted.syncs:,}")
