"""Run by `test_scenarios_at_scale`: an allocation and its gradient, on a mesh of all devices.

Arguments: an output file, devices per process, and optionally address, processes and process id.
"""

import sys

import jax
import numpy as np

import stjax
import tests.conftest  # noqa: F401
from tests.design.extensive_form import assert_optimal, uncertain
from tests.oracles import random_problem


def found(mesh):
    problem, terms = uncertain(random_problem(1, "scarce"), 1, 7)  # no mesh here divides 7

    def welfare(terms):
        design = stjax.allocate(problem, **terms, tolerance=1e-9, mesh=mesh)
        return design.expected_welfare, design

    def local(tree):
        return jax.tree.map(
            lambda x: np.asarray(getattr(x, "addressable_data", lambda _: x)(0)), tree
        )

    gradient, traced = local(jax.jit(jax.grad(welfare, has_aux=True))(jax.device_get(terms)))
    for design in traced, local(welfare(terms)[1]):
        assert_optimal(jax.device_put(design), problem, terms, 1e-9)
    return jax.tree.leaves((traced.expected_welfare, traced.scale, gradient))


if __name__ == "__main__":
    output, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        options = {"coordinator_bind_address": cluster[0], "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(cluster[0], *map(int, cluster[1:]), **options)
    np.savez(output, *found(jax.sharding.Mesh(np.array(jax.devices()), ("scenarios",))))
