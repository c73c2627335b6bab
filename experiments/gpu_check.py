"""Compile large solves and a batch for an H100, with no GPU, and report the planned memory."""

import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import stjax
from experiments.benchmarks.cities import city
from stjax.kernels.devices import Devices
from stjax.runtime.memory import Workload, memory_needed

CITY, COUNTRY, SMALL = (1_000_000, 20, 100, 50), (200_000, 2, 5_000, 14), (100, 3, 5, 12)
ROWS, LISTED = 1_024, 20

# The H100 SXM's data sheet, in the fields that XLA asks for.
H100 = """
platform_name: "CUDA"
device_description_str: "H100 SXM"
dnn_version_info { major: 9 }
runtime_version { major: 12 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 85000000000  memory_bandwidth: 3350000000000
}
"""


def programs(mesh: Mesh, dtype: type) -> Iterator[tuple[str, Callable, stjax.Problem]]:
    """Each program, with a problem of the shape that it is compiled for."""

    def solve(problem: stjax.Problem) -> jax.Array:
        return stjax.solve(problem, mesh=mesh).schedule

    gradient = jax.grad(lambda problem: stjax.welfare(problem, mesh=mesh))
    large, small = city(*CITY, dtype=dtype), city(*SMALL, dtype=dtype)
    yield "solve", solve, large
    yield "gradient", gradient, large
    yield "allocation", lambda each: stjax.allocate(each, budget=70.0, mesh=mesh).scale, large
    yield (
        "batch of gradients",
        jax.vmap(gradient),
        jax.tree.map(lambda x: np.stack([x] * ROWS), small),
    )
    if dtype == np.float64:
        country, (points, _, stations, _) = city(*COUNTRY), COUNTRY
        yield "5,000 stations", solve, country
        pair = np.arange(points * LISTED)
        cost = stjax.SparseCost(pair // LISTED, pair % stations, 1.0 * pair, (points, stations))
        yield "5,000 stations, listed", solve, country.replace(spatial_cost=cost)


def main(dump: Path) -> None:
    compiler = importlib.util.find_spec("nvidia.cuda_nvcc")
    assert compiler is not None and compiler.submodule_search_locations
    os.environ["XLA_FLAGS"] = (
        f"--xla_gpu_autotune_level=0 --xla_dump_to={dump} "
        f"--xla_gpu_cuda_data_dir={compiler.submodule_search_locations[0]}"
    )
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    gpu = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    mesh = Mesh(np.array(gpu.devices), ("points",))
    whole = NamedSharding(mesh, PartitionSpec())

    print("| Program | Precision | PTX kernels | Planned memory (GiB) |\n|---|---|---|---|")
    for dtype in np.float64, np.float32:
        for name, program, example in programs(mesh, dtype):
            problem = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole), example
            )
            earlier = set(dump.glob("*.ptx"))
            memory = jax.jit(program).lower(problem).compile().memory_analysis()
            written = set(dump.glob("*.ptx")) - earlier
            kernels = sum(path.read_text().count(".entry ") for path in written)
            if not kernels:
                sys.exit(f"The {name} compiled, but to no PTX.")
            size = sum(
                getattr(memory, f"{x}_size_in_bytes") for x in ("argument", "output", "temp")
            )
            print(f"| {name} | {dtype.__name__} | {kernels} | {size / 2**30:.2f} |", flush=True)
            listed = LISTED if name.endswith("listed") else None
            work = Workload(example.shape, dtype().itemsize, listed=listed)
            if program.__name__ == "solve" and size > memory_needed(work, Devices.of(mesh)):
                sys.exit(f"XLA plans more memory for the {name} than the size check allows for.")


if __name__ == "__main__":
    if importlib.util.find_spec("jax_cuda12_plugin") is None:
        sys.exit("This needs JAX's CUDA plugin and NVIDIA's compiler: run `make gpu-check`.")
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
