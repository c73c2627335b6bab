"""Compile large solves and a batch for an H100, with no GPU, and count what XLA plans."""

import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import stjax
from experiments.benchmarks.cities import city, nearest_only
from experiments.benchmarks.features.resources import campaign
from experiments.hlo import count_work
from stjax.kernels.devices import Devices
from stjax.runtime.memory import Workload, memory_needed

CITY, COUNTRY, SMALL = (1_000_000, 20, 100, 50), (200_000, 2, 5_000, 14), (100, 3, 5, 12)
TOWN, REGION, LONG_LISTS = (1_000_000, 4, 21, 300), (35_000, 2, 2_500, 14), (20_480, 4, 1_000, 14)
ROWS = 1_024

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
    if dtype == np.float64:
        yield "solve, 21 stations", solve, city(*TOWN)
        yield "stock and two visits", solve, campaign((2_500, *TOWN[1:]), "stock and two visits")
    yield "gradient", gradient, large
    yield "allocation", lambda each: stjax.allocate(each, budget=70.0, mesh=mesh).scale, large
    yield (
        "batch of gradients",
        jax.vmap(gradient),
        jax.tree.map(lambda x: np.stack([x] * ROWS), small),
    )
    if dtype == np.float64:
        yield "5,000 stations", solve, city(*COUNTRY)
        yield "200 listed", solve, nearest_only(city(*LONG_LISTS), 200)
        region = nearest_only(city(*REGION), 20)

        def with_known_pairs(problem: stjax.Problem) -> jax.Array:  # which gives them a layout
            return solve(eqx.tree_at(lambda p: p.spatial_cost, problem, region.spatial_cost))

        yield "20 listed, banded", with_known_pairs, region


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

    print("| Program | Precision | Kernels outside | Kernels in a turn | Waits in a turn | GiB |")
    print("|---|---|--:|--:|--:|--:|")
    for dtype in np.float64, np.float32:
        for name, program, example in programs(mesh, dtype):
            problem = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=whole), example
            )
            earlier = set(dump.glob("*.ptx"))
            compiled = jax.jit(program).lower(problem).compile()
            if not any(".entry " in path.read_text() for path in set(dump.glob("*.ptx")) - earlier):
                sys.exit(f"The {name} compiled, but to no PTX.")
            memory, parts = compiled.memory_analysis(), ("argument", "output", "temp")
            size = sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)
            counts = " | ".join(f"{count:,}" for count in count_work(compiled.as_text() or ""))
            print(f"| {name} | {dtype.__name__} | {counts} | {size / 2**30:.2f} |", flush=True)
            is_solve = program.__name__ in ("solve", "with_known_pairs")
            if is_solve and size > memory_needed(Workload.of(example), Devices.of(mesh)):
                sys.exit(f"XLA plans more memory for the {name} than the size check allows for.")


if __name__ == "__main__":
    if importlib.util.find_spec("jax_cuda12_plugin") is None:
        sys.exit("This needs JAX's CUDA plugin and NVIDIA's compiler: run `make gpu-check`.")
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
