"""Rewritten products equal NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cfpjax._src import jaxprs
from cfpjax._src.linalg.products import without_tensor_products


@pytest.mark.parametrize(
    "formula", ["i,ijk->jk", "ijk,jk->i", "j,ijk->ik", "kj,ijk->i", "ijkl,kj->il", "ik,ijk->j"]
)
def test_a_tensor_product_keeps_its_value_and_becomes_one_of_matrices(formula):
    rng, operands = np.random.default_rng(0), formula.partition("-")[0].split(",")
    arrays = [rng.normal(size=[2 + "ijkl".index(axis) for axis in each]) for each in operands]
    jaxpr = without_tensor_products(
        jax.make_jaxpr(lambda *a: jnp.einsum(formula, *a))(*arrays).jaxpr
    )
    np.testing.assert_allclose(
        jax.core.eval_jaxpr(jaxpr, [], *arrays)[0], np.einsum(formula, *arrays)
    )
    (product,) = (e for e in jaxprs.equations(jaxpr) if e.primitive.name == "dot_general")
    (summed, _), (batch, _) = product.params["dimension_numbers"]
    flat = len(summed) == 1 and product.outvars[0].aval.ndim - len(batch) == 1
    assert flat == (formula != "ik,ijk->j")
