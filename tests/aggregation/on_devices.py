"""Print a sweep and a sampled figure, sharded over all devices: `on_devices.py [port rank]`."""

import json
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxrisk as rk
from jaxrisk import copulas, margins

THETAS = np.linspace(-1, 1, 4)


def var_of_pair(theta):
    joint = rk.Joint(copulas.FGM(theta), [margins.Exponential(1), margins.Exponential(2)])
    return rk.value_at_risk(rk.Sum(joint), 0.99)


def tvar_of_three(rho):
    joint = rk.Joint(copulas.Gaussian(rho, dim=3), [margins.LogNormal(0, 1)] * 3)
    return rk.tvar(rk.Sum(joint, method=rk.QMC(2**13)), 0.99)


def main():
    rk.enable_x64()
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
        mesh = Mesh(jax.devices(), ("points",))
    else:
        jax.config.update("jax_num_cpu_devices", 2)
        mesh = jax.make_mesh((2,), ("points",), (jax.sharding.AxisType.Explicit,))
    split, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["points"], []))
    thetas = jax.make_array_from_callback(THETAS.shape, split, lambda index: THETAS[index])
    sweep = jax.jit(jax.vmap(var_of_pair), out_shardings=whole)(thetas)
    with jax.set_mesh(mesh):
        program = jax.jit(tvar_of_three).lower(0.4).compile()
        sampled = program(0.4)
    figures = [*np.asarray(sweep).tolist(), float(sampled)]
    shared = "all-gather" in program.as_text() or "all-reduce" in program.as_text()
    print(json.dumps({"devices": jax.device_count(), "figures": figures, "shared": shared}))


if __name__ == "__main__":
    main()
