"""Sharded runs give the single-device answer, and the computations lower for a GPU."""

import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk import copulas, margins
from tests.aggregation import on_devices


@pytest.mark.slow
def test_two_devices_and_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    runs = [
        subprocess.Popen([sys.executable, on_devices.__file__, *ranks], stdout=subprocess.PIPE)
        for ranks in ([], [port, "0"], [port, "1"])
    ]
    try:
        alone = [*map(on_devices.var_of_pair, on_devices.THETAS), on_devices.tvar_of_three(0.4)]
        for run in runs:
            report = json.loads(run.communicate(timeout=600)[0].splitlines()[-1])
            assert report["devices"] == 2
            assert report["shared"]
            np.testing.assert_allclose(report["figures"], alone, rtol=1e-10)
    finally:
        for run in runs:
            run.kill()


@pytest.mark.parametrize("count", [2, 3])
def test_value_and_gradient_lower_for_cuda(count):
    copula = copulas.StudentT(0.4, 5.0, dim=count)
    total = rk.Sum(rk.Joint(copula, [margins.Gamma(2, 1)] * count))
    leaves, structure = jax.tree.flatten(total)
    program = jax.jit(jax.value_and_grad(lambda leaves: rk.tvar(structure.unflatten(leaves), 0.99)))
    exported = jax.export.export(program, platforms=["cuda"])(leaves)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
