"""Compile the main programs for an H100, with no such device, and count what each loop's trip does.

Nothing runs. The bytes are those of the kernels' results, so reads are not counted.
"""

import argparse
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, NamedTuple

from experiments.markdown import markdown_table

_H100 = """
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: 84942979072 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 registers_per_block_limit: 65536 registers_per_core_limit: 65536
  driver_version: "13.0.0" runtime_version: "12.8.0"
}
"""
_INSTALL = """\
{folder} holds no CUDA plugin. Install it there, where JAX does not look for a device:

  pip install --no-deps --target {folder} jax-cuda12-pjrt=={version} \\
      jax-cuda12-plugin=={version} nvidia-cuda-nvcc-cu12
"""
_KERNELS = {"fusion", "custom-call", "copy", "copy-start", "sort"}
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_COMPUTATION = re.compile(r"(ENTRY )?%([\w.\-]+) .*\{$")
_INSTRUCTION = re.compile(r"\s+(ROOT )?%([\w.\-]+) = (.*?) ([a-z\-]+)\((.*)")


class Workload(NamedTuple):
    lanes: int
    shape: tuple[int, int]
    lam: float | None  # None for a path of 100 λ's
    options: dict[str, Any]


WORKLOADS = {
    "codes": Workload(2048, (100, 200), 0.15, {}),
    "paths": Workload(256, (100, 2000), None, {"max_nonzero": 100}),
    "fixed-steps": Workload(
        256, (100, 2000), None, {"solver": "fista", "fixed_steps": 100, "max_kept": 128}
    ),
}


class Loop(NamedTuple):
    """One trip, without those of the loops within. Of a conditional, every branch counts."""

    depth: int
    kind: str  # "counted" if its length is known, so that no trip waits for the host
    kernels: int
    written: int


class Instruction(NamedTuple):
    shape: str
    kind: str
    rest: str
    is_root: bool


Module = dict[str, dict[str, Instruction]]


def loops_of(text: str) -> list[Loop]:
    """Of a compiled program's text, in order."""
    module: Module = {}
    for line in text.splitlines():
        if found := _COMPUTATION.match(line):
            body = module["ENTRY" if found[1] else found[2]] = {}
        elif found := _INSTRUCTION.match(line):
            body[found[2]] = Instruction(found[3], found[4], found[5], bool(found[1]))
    return list(_loops_within(module, "ENTRY", 0))


def _loops_within(module: Module, name: str, depth: int) -> Iterator[Loop]:
    for each in _flat(module, name):
        if each.kind == "while":
            parts = [_called(each, key)[0] for key in ("condition", "body")]
            kernels = [x for part in parts for x in _flat(module, part) if x.kind in _KERNELS]
            written = sum(_written(module, kernel) for kernel in kernels)
            kind = "counted" if "known_trip_count" in each.rest else "while"
            yield Loop(depth, kind, len(kernels), written)
            yield from _loops_within(module, parts[1], depth + 1)


def _flat(module: Module, name: str) -> Iterator[Instruction]:
    for each in module[name].values():
        yield each
        if each.kind in ("conditional", "call"):
            for inner in _called(each, r"(?:\w+_computations?|to_apply)"):
                yield from _flat(module, inner)


def _called(instruction: Instruction, key: str) -> list[str]:
    lists = re.findall(rf"\b{key}=(\{{[^}}]*\}}|%[\w.\-]+)", instruction.rest)
    return re.findall(r"%([\w.\-]+)", " ".join(lists))


def _written(module: Module, kernel: Instruction) -> int:
    if kernel.kind == "custom-call":  # less a library's scratch space, which comes last
        return _bytes(re.sub(r", s8\[\d+\]\S*\)$", ")", kernel.shape))
    if kernel.kind != "fusion":
        return _bytes(kernel.shape)
    body = module[_called(kernel, "calls")[0]]

    def of(result: Instruction) -> int:
        """An update in place writes only the new part."""
        operands = [body[name] for name in re.findall(r"%([\w.\-]+)", result.rest) if name in body]
        if result.kind in ("tuple", "bitcast"):
            return sum(map(of, operands))
        part = {"dynamic-update-slice": 1, "scatter": 2}.get(result.kind)
        return _bytes(result.shape if part is None else operands[part].shape)

    return of(next(each for each in body.values() if each.is_root))


def _bytes(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(","))))
        for bits, sizes in _ARRAY.findall(shape)
    )


def _compiled(workload: Workload, device: Any) -> str:
    import jax

    import sasvi_jax as sj

    def fit(X: Any, y: Any) -> Any:
        if workload.lam is None:
            return sj.lasso_path(X, y, **workload.options)
        return sj.lasso(X, y, workload.lam, **workload.options)

    there = jax.sharding.SingleDeviceSharding(device)
    shapes = workload.shape, (workload.lanes, workload.shape[0])
    inputs = (jax.ShapeDtypeStruct(shape, "float32", sharding=there) for shape in shapes)
    return jax.jit(jax.vmap(fit, (None, 0))).lower(*inputs).compile().as_text() or ""


def _h100(folder: Path, plugin: Path) -> Any:
    import jax
    from jax._src import xla_bridge
    from jax.experimental import topologies

    jax.devices("cpu")  # from here on, JAX starts no further backend
    api = xla_bridge.register_plugin("cuda", priority=0, library_path=str(plugin))
    sys.path.append(str(folder))
    extension = import_module("jax_cuda12_plugin.cuda_plugin_extension")
    for name, handler in import_module("jax_cuda12_plugin._solver").registrations().items():
        extension.register_custom_call_target(api, name, handler, "CUDA", 1)
    return topologies.get_topology_desc("", "cuda", target_config=_H100, topology="1x1x1").devices[
        0
    ]


def _report(name: str, device: Any) -> str:
    lanes, (rows, columns), *_ = workload = WORKLOADS[name]
    table = (
        ["· " * loop.depth + loop.kind, str(loop.kernels), f"{loop.written / 1e6:.1f}"]
        for loop in loops_of(_compiled(workload, device))
    )
    title = f"{name}: {lanes:,} on {rows}×{columns}, in float32."
    return f"{title}\n\n{markdown_table(['loop', 'kernels', 'MB written'], table)}\n"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu_counts", description=__doc__)
    parser.add_argument("folder", type=Path, help="where the CUDA plugin is installed")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    arguments = parser.parse_args(argv)
    folder = arguments.folder.resolve()
    plugin = next(folder.glob("jax_plugins/xla_cuda12/*.so"), None)
    if plugin is None or not (folder / "jax_cuda12_plugin").is_dir():
        parser.exit(1, _INSTALL.format(folder=folder, version=metadata.version("jaxlib")))

    # With no device to time them on, XLA cannot choose among its kernels.
    flags = f"--xla_gpu_cuda_data_dir={folder}/nvidia/cuda_nvcc --xla_gpu_autotune_level=0"
    os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_COMPILATION_CACHE="0", XLA_FLAGS=flags)
    device = _h100(folder, plugin)
    for name in arguments.only:
        print(_report(name, device), flush=True)


if __name__ == "__main__":
    main()
