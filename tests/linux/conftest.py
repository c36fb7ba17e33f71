import pytest

from support.linux_router import LinuxRouter


@pytest.fixture
def site(make_lab, request):
    with LinuxRouter(make_lab, getattr(request, "param", True)) as made:
        yield made
