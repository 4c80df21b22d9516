import pytest

import calme


@pytest.fixture(scope="session")
def pbc():
    data = calme.datasets.load("pbcseq")
    return data.assign(time=data["futime"] / 365.25, years=data["day"] / 365.25)


@pytest.fixture(scope="session")
def joint():
    def joint(data, formula="Surv(time, dead) ~ trt", **options):
        options = {"longitudinal": "logbili ~ years | id", **options}
        return calme.joint_cox(formula, data, **options)

    return joint


@pytest.fixture(scope="session")
def fitted(joint, pbc):
    return joint(pbc)
