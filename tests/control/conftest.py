import pytest


@pytest.fixture
def lab(make_lab):
    return make_lab(hosts=["near", "box", "far"], links=[("near", "box"), ("box", "far")])
