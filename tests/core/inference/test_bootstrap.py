import joblib
import numpy as np
import pandas as pd
import pytest

import calme
from calme._core.inference.bootstrap import Resampling, bootstrap, resample_subjects
from calme._core.messages import Notes


def options(n_boot=200, seed=0, progress=False):
    return Resampling(n_boot, seed, 1, progress)


def failing(share):
    def replicate(generators):
        values = np.array([[generator.random()] for generator in generators])
        return np.where(values < share, np.nan, values)

    return replicate


def test_a_replicate_depends_on_its_seed_and_number_alone():
    small = bootstrap(failing(0), options(30), Notes(), cost=10**9).values
    large = bootstrap(failing(0), options(250), Notes(), cost=1).values
    other = bootstrap(failing(0), options(30, seed=1), Notes(), cost=1).values
    np.testing.assert_array_equal(small, large[:30])
    assert not np.isin(other, large).any()


def test_the_se_of_a_mean():
    x = np.random.default_rng(0).normal(size=80)
    draws = resample_subjects(
        lambda counts: counts @ x[:, None] / 80, 80, options(2000), Notes(), cost=80
    )
    assert draws.covariance(1).item() == pytest.approx(x.var() / 80, rel=0.1)


def test_failures_are_counted_then_warned_of_then_refused():
    notes = Notes()
    draws = bootstrap(failing(0.02), options(1000), notes, cost=1)
    assert list(notes) == [
        f"{draws.failed} of 1,000 bootstrap replicates failed and were left out."
    ]
    assert len(draws.values) + draws.failed == 1000
    with pytest.warns(calme.CalmeWarning, match="may be too small"):
        bootstrap(failing(0.2), options(), Notes(), cost=1)
    with pytest.raises(calme.ConvergenceError, match="no standard errors to trust"):
        bootstrap(failing(0.8), options(), Notes(), cost=1)


@pytest.mark.parametrize(
    ("progress", "shown"), [(True, True), (False, False), (None, False)]
)
def test_the_progress_bar(capsys, progress, shown):
    bootstrap(failing(0), options(progress=progress), Notes(), cost=1)
    assert ("Bootstrap" in capsys.readouterr().err) == shown


def replicates(**settings):
    data = calme.simulate.mixed(60, seed=1)
    fit = calme.lme(
        "y ~ x + w + (x | id) | u", data, undistorted="w", n_boot=600, **settings
    )
    return fit.replicates


@pytest.fixture(scope="module")
def on_one_core():
    return replicates()


def test_two_processes_give_the_same_replicates(on_one_core):
    pd.testing.assert_frame_equal(replicates(n_jobs=2), on_one_core, check_exact=True)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as local,
        distributed.Client(local) as client,
    ):
        yield client


def test_dask_gives_the_same_replicates_even_if_a_worker_stops(
    on_one_core, cluster, monkeypatch
):
    def tasks_run():
        return sum(
            cluster.run(lambda dask_worker: dask_worker.state.executed_count).values()
        )

    with joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(replicates(), on_one_core, check_exact=True)
        assert tasks_run() > 0

        victim = next(iter(cluster.cluster.workers.values()))
        stopped = []

        def stop_a_worker(bar, done):
            """The driver calls this as each chunk arrives; others are still running."""
            if not stopped:
                stopped.append(victim.process.process.pid)
                cluster.sync(victim.process.process.kill)

        monkeypatch.setattr("tqdm.auto.tqdm.update", stop_a_worker)
        pd.testing.assert_frame_equal(replicates(), on_one_core, check_exact=True)
        assert stopped
