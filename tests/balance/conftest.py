import pytest

from support.farm import Farm


@pytest.fixture
def make_farm(make_lab):
    farms = []

    def make(*arguments, **keys):
        farms.append(Farm(make_lab, *arguments, **keys))
        return farms[-1]

    yield make
    for farm in farms:
        farm.close()
