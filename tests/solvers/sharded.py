"""Run by `test_devices`: a solve and its gradient, on a mesh of all devices.

Arguments: an output file, devices per process, and optionally address, processes and process id.
"""

import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

import stjax
import tests.conftest  # noqa: F401
from stjax.kernels.devices import Devices
from tests.certificates import assert_certified
from tests.oracles import random_problem

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", int(sys.argv[2]))
if len(sys.argv) > 3:
    address, count, number = sys.argv[3:]
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address,
        int(count),
        int(number),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

mesh = Mesh(np.array(jax.devices()), ("points",))
problem = random_problem(0, "low_reward", shape=(7001, 4, 41, 5))
assert problem.demand.size * 41 > Devices.of().dense_terms * mesh.size  # so the pass is tiled
assert 7001 % mesh.size


class Unsteady(stjax.Newton):
    """Each device finds another step, as GPUs do in their last digits."""

    def step(self, *args):
        def disturb(change):
            return change / (1 + jax.lax.axis_index("points"))

        step, whole = super().step(*args), PartitionSpec()
        each = jax.shard_map(disturb, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
        return step._replace(change=each(step.change))


def welfare(problem):
    solution = stjax.solve(problem, tolerance=1e-9, mesh=mesh, solver=Unsteady())
    return solution.welfare, solution


found = jax.jit(jax.grad(welfare, has_aux=True))(jax.device_get(problem))
if jax.process_count() > 1:
    found = multihost_utils.process_allgather(found, tiled=True)
gradient, solution = jax.device_put(jax.device_get(found))
assert_certified(solution, 1e-9)
np.savez(sys.argv[1], *jax.tree.leaves((solution.welfare, gradient)))
