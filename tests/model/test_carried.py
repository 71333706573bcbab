"""What a system carries beside positions and Burgers vectors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import assert_same

import jaxdd as dd

PAIR = dd.System([[5.0, 3], [0, 0]], [[1, 0], [-1, 0]])


def test_a_dislocation_glides_along_its_own_direction():
    tilted = dd.System([[0.0, 0], [0, 1e9]], [[1, 0], [1, 0]], glide=[[-3, -4], [0, 0]])
    # The force (σxy, −σxx) = (0.1, 0.2) has the part 0.22 along (0.6, 0.8).
    stress = [[-0.2, 0.1], [0.1, 0]]
    assert_allclose(dd.glide_forces(tilted, stress), [0.22, 0.1], atol=1e-8)
    moves = dd.evolve(tilted, 10, stress=stress).system.positions - tilted.positions
    assert_allclose(moves, [[1.32, 1.76], [1, 0]], atol=1e-5)


def test_glide_directions_act_on_the_force_between_dislocations():
    climbing = PAIR.replace(glide=[[0, 1], [0, 1]])
    assert_allclose(dd.glide_forces(climbing), dd.forces(PAIR)[:, 1])


def test_glide_values_and_poisson_ratio_are_stored(tmp_path):
    system = dd.random_ensemble(2, 4).replace(
        glide=np.eye(4, 2), values={"age": np.arange(4.0)}, poisson_ratio=[0.2, 0.3]
    )
    dd.write(tmp_path / "a.nc", system)
    assert_same(dd.read(tmp_path / "a.nc"), system)
    with pytest.raises(ValueError, match="cannot hold glide directions"):
        dd.write(tmp_path / "a.csv", system[0])
    with pytest.warns(UserWarning, match="leaves out age, poisson_ratio"):
        dd.write(tmp_path / "a.csv", system[0].replace(glide=None))


def test_poisson_ratio_passes_through_jit():
    copper = PAIR.replace(material="copper")
    assert PAIR.poisson_ratio is None
    assert jax.jit(lambda s: s)(copper).poisson_ratio == copper.material.poisson_ratio
    assert copper.replace(material="iron").poisson_ratio == dd.Material.named("iron").poisson_ratio
    assert copper.replace(material=None).poisson_ratio is None
    slope = jax.grad(lambda nu: PAIR.replace(poisson_ratio=nu).replace(core=1.0).poisson_ratio ** 2)
    assert_allclose(slope(0.3), 0.6)


@pytest.mark.slow
def test_a_shear_test_finds_its_modulus_inside_jit():
    def test(system):
        return dd.deform(system, dd.Shear(1e-5, to_strain=0.002), area=1e4)

    copper = PAIR.replace(material="copper")
    inside, outside = jax.jit(test)(copper), test(copper)
    assert_array_equal(inside.modulus, outside.modulus)
    assert_allclose(inside.end_stress, outside.end_stress, rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"glide": [[np.nan, 0], [0, 0]]}, "glide must be finite"),
        ({"glide": [1, 0, 0]}, "glide must have shape"),
        ({"values": {"two words": [1, 2]}}, "must be a word"),
        ({"values": {"age": [1, 2, 3]}}, r"values\['age'\] must have shape"),
        ({"poisson_ratio": 0.7}, "must lie between"),
        ({"poisson_ratio": 0.1, "material": "copper"}, "but the material has"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        PAIR.replace(**changes)
