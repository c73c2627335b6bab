"""The settings of a GPU, run on a CPU."""

import dataclasses
from types import SimpleNamespace
from unittest import mock

import jax
import pytest

import stjax
from stjax.kernels import devices
from tests.oracles import primal_lp, random_problem


def test_the_pass_of_a_gpu_gives_the_optimum(monkeypatch):
    gpu = devices.Devices.for_platform("gpu")
    small = dataclasses.replace(gpu, chunk_terms=2**9, slab_terms=2**12, dense_terms=2**8)
    monkeypatch.setattr(devices.Devices, "of", lambda mesh=None: small)
    problem = random_problem(0, "scarce", shape=(300, 2, 7, 4))
    assert stjax.solve(problem).welfare == pytest.approx(primal_lp(problem).welfare, rel=1e-6)


def test_the_platform_follows_committed_inputs():
    gpu = mock.Mock(platform="gpu")
    on_gpu = SimpleNamespace(committed=True, sharding=SimpleNamespace(addressable_devices={gpu}))
    with mock.patch.object(jax, "default_device") as entered:
        devices.following([jax.device_put(1.0, jax.devices()[0]), jax.numpy.ones(1)])
        assert not entered.called
        devices.following([on_gpu])
    entered.assert_called_once_with(gpu)
