import threading

import pytest


@pytest.fixture(autouse=True)
def idle_thread():
    """As most processes have one, from tqdm or a logger. Extra calls then take more care."""
    is_over = threading.Event()
    (thread := threading.Thread(target=is_over.wait)).start()
    yield
    is_over.set()
    thread.join()
