import os
import signal

import pytest

BACKENDS = ["cpu"] if os.environ.get("SPLITFIT_SKIP_GPU") else ["cpu", "gpu"]


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """Python's usual handler of SIGINT, for every test and the processes that it starts.

    A shell starts a background job with that signal ignored.
    """
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
