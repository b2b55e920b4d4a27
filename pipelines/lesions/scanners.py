"""What another scanner does to a scan that is already on the reference's domain.

Such differences are mostly symmetric, and strongest at the base of the skull and at the mask's rim. Without
them, the rule takes every other hospital's scans for diseased.
"""

import numpy as np


def from_another_scanner(image, around, rng):
    """`image` has white matter at 1."""
    domain, uniform, strength = around.domain, rng.uniform, rng.uniform(0.3, 1.2)

    def field(finest_mm, coarsest_mm, least_symmetry):
        noise = domain.pool(rng.standard_normal(len(domain), np.float32), uniform(finest_mm, coarsest_mm))
        noise += uniform(least_symmetry, 1) * noise[around.mirror]
        return noise / noise.std()

    contrast = strength * uniform(0, 0.2) * field(4, 14, 0.8) + uniform(-0.1, 0.2)
    shading = uniform(0, 0.03) * field(3, 8, 0.7) + uniform(0, 0.03) * field(8, 20, 0)
    patches = field(3, 7, 0.3)
    susceptibility = uniform(0, 0.2) * around.near_underside * patches * np.abs(patches)
    image = (1 - (1 - image) * np.exp(contrast)) * np.exp(strength * (shading + susceptibility))
    # Vessels, sinuses and fat that the mask has kept.
    rim = np.clip(4 * (0.9 - domain.support(3)), 0, 1) * np.clip(field(1.5, 5, 0) - uniform(1, 2.5), 0, 1)
    return (image + rim * (uniform(0.7, 1.5) - image)).astype(np.float32)
