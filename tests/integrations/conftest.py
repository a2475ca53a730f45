import logging

import pytest


@pytest.fixture(autouse=True)
def quiet_libraries():
    logging.disable(logging.WARNING)
    yield
    logging.disable(logging.NOTSET)
