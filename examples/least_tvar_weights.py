"""The long-only weights of four stock indices with the least TVaR, by gradient descent."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrisk as rk
from jaxrisk import copulas, margins


def main(steps=60):
    rk.enable_x64()
    closes = rk.datasets.eustockmarkets()
    losses = 1 - closes.values[1:] / closes.values[:-1]
    joint = rk.fit_joint(losses, copula=copulas.Gaussian, margins=margins.StudentT).model

    @jax.value_and_grad
    def tvar(scores):
        total = rk.Sum(joint, jax.nn.softmax(scores), rk.QMC(2**12))
        return rk.tvar(total, 0.99)

    optimizer = optax.adam(0.15)
    scores = jnp.zeros(joint.dim)
    state, history = optimizer.init(scores), []
    for _ in range(steps):
        value, slope = tvar(scores)
        update, state = optimizer.update(slope, state)
        scores = optax.apply_updates(scores, update)
        history.append(float(value))

    weights = np.asarray(jax.nn.softmax(scores))
    print(f"Daily TVaR 99%: {history[0]:.3%} with equal weights, {history[-1]:.3%} with")
    for name, weight in zip(closes.names, weights, strict=True):
        print(f"  {name:5}{weight:7.1%}")
    return weights, losses


if __name__ == "__main__":
    main()
