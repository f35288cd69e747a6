"""The labelling page's server on a free port, for the length of a block."""

from contextlib import contextmanager
from threading import Thread

import lets_torch as lets
from lets_torch.labelling.server import Server


@contextmanager
def serving(study, **options):
    server = Server(lets.Study.open(study.path), port=0, **options)
    thread = Thread(target=server.serve)
    thread.start()
    try:
        yield server
    finally:
        server.stop()
        thread.join()
